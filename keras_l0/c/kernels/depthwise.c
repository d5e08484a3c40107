// needs: depthwise_types depthwise_dsp depthwise_plain
// flash: 810
// calls: memset
// stack: 336
/* Points at what each tap reads in a window whose corner is at (y, x), or at the `blank` pixel.
 * Returns whether all of it is inside the input. */
L0_APART int32_t l0_depthwise_taps(const l0_direct *conv, const int8_t *input, uint32_t height,
                                   int32_t y, int32_t x, const int8_t *blank, const int8_t **tap)
{
    const int32_t width = conv->in_width, channels = conv->in_channels, gap = conv->x_dilation;
    const int32_t end = x + conv->x_taps * gap;
    int32_t is_inside = 1, lines = conv->y_taps, at;
    do {
        const uint32_t columns = (uint32_t)y < height ? (uint32_t)width : 0;
        at = x;
        do {
            if ((uint32_t)at < columns) *tap++ = input + (y * width + at) * channels;
            else *tap++ = blank, is_inside = 0;
        } while ((at += gap) != end);
        y += conv->y_dilation;
    } while (--lines);
    tap[0] = tap[1] = tap[2] = tap[3] = tap[-1];
    return is_inside;
}

/* Computes `rows` rows from `top` on. The input starts at the first row that they read. The scratch
 * space has a pixel of padding. The output may trail the input. */
L0_APART void l0_depthwise_s8(const l0_direct *conv, const int8_t *input, int8_t *output,
                              int8_t *blank, int32_t top, int32_t rows)
{
    const int8_t *taps[L0_MOST_TAPS + 4];
    const int32_t origin = top * conv->y_stride - conv->y_padding, stride = conv->x_stride;
    const int32_t last = conv->in_width - 1 - (int32_t)(conv->x_taps - 1) * conv->x_dilation;
    const uint32_t height = l0_rows_left(conv->in_height, origin);
    int32_t y = origin < 0 ? origin : 0;
    l0_pixels pixels;
    pixels.taps = taps, pixels.weights = conv->weights, pixels.zero = conv->out_zero;
    pixels.channels = conv->in_channels, pixels.stride = stride * pixels.channels;
    pixels.output = output, pixels.end = taps + 5;
    while (pixels.end - taps < conv->y_taps * conv->x_taps) pixels.end += 4;
    memset(blank, conv->in_zero, (size_t)pixels.channels);
    for (; rows; rows--, y += conv->y_stride) {
        int32_t x = -(int32_t)conv->x_padding, left = conv->out_width;
        do {
            const int32_t is_inside = l0_depthwise_taps(conv, input, height, y, x, blank, taps);
            pixels.count = 0;
            do pixels.count++, left--, x += stride;
            while (is_inside && left && x <= last);
            L0_PIXELS_S8(&pixels);
            pixels.output += pixels.count * pixels.channels;
        } while (left);
    }
}
