// needs: sliding $needs
// flash: 260
// stack: 288
/* Folds the values in each window into one: a pool, or with one window a sum or the like. */
L0_APART void $name(const l0_sliding *op, const $A *in, $A *out, int32_t top,
                    int32_t rows$parameters)
{
    const int32_t given = l0_given_row(op, top), channels = op->channels;
    int32_t row, column, channel, y, at;
    for (row = top; row < top + rows; row++) {
        int32_t above = row * op->y_stride - op->y_padding, below = above + op->height;
        above = above < 0 ? 0 : above, below = below > op->in_height ? op->in_height : below;
        for (column = 0; column < op->out_width; column++) {
            int32_t left = column * op->x_stride - op->x_padding, right = left + op->width, count;
            left = left < 0 ? 0 : left, right = right > op->in_width ? op->in_width : right;
            count = (below - above) * (right - left), (void)count;
            for (channel = 0; channel < channels; channel++) {
                $total total = $start;
                for (y = above - given; y < below - given; y++) {
                    for (at = left; at < right; at++) {
                        const $A x = in[(y * op->in_width + at) * channels + channel];
                        total = $step;
                    }
                }
                *out++ = ($A)($result);
            }
        }
    }
}
