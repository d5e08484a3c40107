/* How a window moves over an image of int16 or float32 values. */
typedef struct {
    int32_t in_height, in_width, out_width, channels;
    int32_t height, y_stride, y_dilation, y_padding, width, x_stride, x_dilation, x_padding;
} l0_sliding;

/* The row that an input starts with, when only the outputs from row `top` on are computed. */
L0_INLINE int32_t l0_given_row(const l0_sliding *op, int32_t top)
{
    const int32_t row = top * op->y_stride - op->y_padding;
    return row < 0 ? 0 : row;
}
