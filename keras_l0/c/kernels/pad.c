// flash: 140
// calls: memcpy memset
/* Pads an image. `margin` is the bytes before the first value in a row of the output. */
typedef struct {
    int32_t above, height, width, in_pixel, out_pixel, out_row, margin, value;
} l0_padding;

/* Writes `rows` rows from `top` on. The input starts at the first row that they read. */
L0_APART void l0_pad_s8(const l0_padding *pad, const int8_t *in, int8_t *out, int32_t top,
                        int32_t rows)
{
    int32_t x;
    memset(out, (int)pad->value, (size_t)(rows * pad->out_row));
    for (top -= pad->above; rows; rows--, top++, out += pad->out_row) {
        if (top < 0 || top >= pad->height) continue;
        for (x = 0; x < pad->width; x++, in += pad->in_pixel)
            memcpy(out + pad->margin + x * pad->out_pixel, in, (size_t)pad->in_pixel);
    }
}
