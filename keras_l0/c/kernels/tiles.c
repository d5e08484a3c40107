// needs: tile_types tile_dsp tile_m0 tile_plain
// flash: 1720
// calls: memcpy memset
// stack: 336
/* Widens `run` adjacent inputs of each of four pixels, from `start` on, and returns the end of
 * those words. Of four inputs the even ones make a pair, and then the odd ones. A last single one
 * is taken twice. */
L0_APART int32_t *l0_tile_widen(const int8_t *const *from, int32_t start, int32_t run, int32_t *to)
{
    const int8_t *a = from[0] + start, *b = from[1] + start;
    const int8_t *c = from[2] + start, *d = from[3] + start;
    const int8_t *const end = a + (run & ~3);
    for (; a != end; a += 4, b += 4, c += 4, d += 4, to += 8) L0_WIDEN_FOUR_S8(a, b, c, d, to);
    if (run & 2) L0_WIDEN_TWO(0, 1), a += 2, b += 2, c += 2, d += 2, to += 4;
    if (run & 1) L0_WIDEN_TWO(0, 0), to += 4;
    return to;
}

/* A copy of `run` bytes from `x` on, with padding for those that are outside a row of `line`. */
L0_APART const int8_t *l0_tile_padded(const int8_t *row, int32_t line, int32_t x, int32_t run,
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
    const int32_t gap = conv->x_dilation * channels, span = (conv->x_taps - 1) * gap + channels;
    const int32_t run = conv->x_dilation == 1 ? span : channels;
    const int32_t origin = top * conv->y_stride - conv->y_padding;
    const int32_t stride = conv->x_stride * channels;
    const int32_t height = (int32_t)l0_rows_left(conv->in_height, origin);
    const int32_t lowest = height - 1 - (int32_t)(conv->y_taps - 1) * conv->y_dilation;
    const int32_t first = -(conv->x_padding * channels), past = first + conv->out_width * stride;
    /* In a sequence, which has one column, the next pixel is in the next row. */
    const int32_t y_next = conv->out_width == 1 ? conv->y_stride : 0, x_next = y_next ? 0 : stride;
    const int32_t outputs = conv->out_channels;
    int32_t y = origin < 0 ? origin : 0, x = first, left = rows * conv->out_width;
    int32_t ys[4] = {0}, xs[4] = {0};
    int8_t *copies;
    l0_tile tile;
    tile.inputs = scratch, tile.weights = conv->weights, tile.zero = conv->out_zero;
    tile.pairs = ((run + 1) >> 1) * conv->y_taps * (run == span ? 1 : conv->x_taps);
    tile.later[0] = outputs, tile.later[1] = 2 * outputs, tile.later[2] = 3 * outputs;
    tile.end = scratch + 4 * tile.pairs, copies = (int8_t *)(scratch + 4 * tile.pairs);
    for (;; output += 4 * outputs) {
        const int8_t *from[4];
        int32_t *to = scratch, pixel, down = 0, across = 0;
        int32_t margins = y | (lowest - y - 3 * y_next) | x | (line - span - x - 3 * x_next);
        if (margins >= 0 && left >= 4 && x + 3 * x_next < past) { /* the usual tile */
            const int32_t apart = y_next * line + x_next;
            from[0] = input + (y * line + x), from[1] = from[0] + apart;
            from[2] = from[1] + apart, from[3] = from[2] + apart;
            left -= 4, y += 4 * y_next;
            if ((x += 4 * x_next) == past) x = first, y += conv->y_stride;
        } else {
            for (margins = -1, pixel = 0; pixel < 4; pixel++) {
                ys[pixel] = y, xs[pixel] = x;
                if (--left <= 0) { /* The last pixel fills its tile up. */
                    if (pixel < 3) tile.later[pixel] = pixel ? tile.later[pixel - 1] : 0;
                } else if ((x += stride) == past) {
                    x = first, y += conv->y_stride;
                }
            }
        }
        do {
            for (pixel = 0; margins < 0 && pixel < 4; pixel++) {
                const int32_t row = ys[pixel] + down, at = xs[pixel] + across;
                const int32_t bytes = (uint32_t)row < (uint32_t)height ? line : 0;
                from[pixel] = at >= 0 && at + run <= bytes
                                  ? input + (row * line + at)
                                  : l0_tile_padded(input + row * bytes, bytes, at, run,
                                                   conv->in_zero, copies + pixel * run);
            }
            to = l0_tile_widen(from, margins < 0 ? 0 : down * line + across, run, to);
            if ((across += gap) + run > span) across = 0, down += conv->y_dilation;
        } while (to != tile.end);
        tile.output = output;
        L0_TILE_S8(&tile);
        if (left <= 0) return;
    }
}
