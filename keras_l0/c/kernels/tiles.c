// needs: tile_types tile_dsp tile_plain
// flash: 1500
// stack: 336
/* Widens `run` adjacent inputs of each of four pixels, and returns the end of those words. Of four
 * inputs the even ones make a pair, and then the odd ones. A last single one is taken twice. */
L0_APART int32_t *l0_tile_widen(const int8_t *const *from, int32_t run, int32_t *to)
{
    const int8_t *a = from[0], *b = from[1], *c = from[2], *d = from[3];
    int32_t at = run & ~3;
    const int8_t *const end = a + at;
    for (; a != end; a += 4, b += 4, c += 4, d += 4, to += 8) L0_WIDEN_FOUR_S8(a, b, c, d, to);
    for (; at < run; at += 2, to += 4) {
        const int32_t next = at + (at + 1 < run);
        L0_WIDEN_TWO(at, next);
    }
    return to;
}

/* A copy of `run` bytes from `x` on, with padding for those that are outside a row of `line`. */
L0_APART const int8_t *l0_tile_pad(const int8_t *row, int32_t line, int32_t x, int32_t run,
                                   int32_t zero, int8_t *copy)
{
    const int32_t start = x < 0 ? 0 : x, end = x + run < line ? x + run : line;
    memset(copy, (int)zero, (size_t)run);
    if (start < end) memcpy(copy + (start - x), row + start, (size_t)(end - start));
    return copy;
}

/* Computes `rows` rows from `top` on. The input starts at the first row that they read. The scratch
 * space has the widened inputs, and then four padded runs. The output may trail the input. */
L0_APART void l0_conv_tiles_s8(const l0_direct *conv, const int8_t *input, int8_t *output,
                               int32_t *scratch, int32_t top, int32_t rows)
{
    const int32_t channels = conv->in_channels, line = conv->in_width * channels;
    const int32_t runs = conv->x_dilation == 1 ? 1 : conv->x_taps;
    const int32_t run = conv->x_dilation == 1 ? conv->x_taps * channels : channels;
    const int32_t origin = top * conv->y_stride - conv->y_padding;
    const uint32_t height = (uint32_t)(conv->in_height - (origin < 0 ? 0 : origin));
    int32_t y = origin < 0 ? origin : 0, column = 0, left = rows * conv->out_width;
    int8_t *copies;
    l0_tile tile;
    tile.inputs = scratch, tile.weights = conv->weights, tile.zero = conv->out_zero;
    tile.pairs = conv->y_taps * runs * ((run + 1) >> 1);
    tile.end = scratch + 4 * tile.pairs;
    copies = (int8_t *)(scratch + 4 * tile.pairs);
    for (;; output += 4 * (int32_t)conv->out_channels) {
        int32_t ys[4], xs[4], *to = scratch, pixel, down = 0, across = 0, later = 0;
        for (pixel = 0; pixel < 4; pixel++) { /* The last pixel fills its tile up. */
            ys[pixel] = y, xs[pixel] = (column * conv->x_stride - conv->x_padding) * channels;
            if (pixel) tile.later[pixel - 1] = later;
            if (--left <= 0) continue;
            later += conv->out_channels;
            if (++column == conv->out_width) column = 0, y += conv->y_stride;
        }
        do {
            const int8_t *from[4];
            for (pixel = 0; pixel < 4; pixel++) {
                const int32_t row = ys[pixel] + down, x = xs[pixel] + across;
                if ((uint32_t)row >= height)
                    from[pixel] = l0_tile_pad(input, 0, 0, run, conv->in_zero, copies + pixel * run);
                else if (x < 0 || x + run > line)
                    from[pixel] = l0_tile_pad(input + row * line, line, x, run, conv->in_zero,
                                              copies + pixel * run);
                else
                    from[pixel] = input + (row * line + x);
            }
            to = l0_tile_widen(from, run, to);
            across += conv->x_dilation * channels;
            if (across == runs * conv->x_dilation * channels) across = 0, down += conv->y_dilation;
        } while (to != tile.end);
        tile.output = output;
        L0_TILE_S8(&tile);
        if (left <= 0) return;
    }
}
