// needs: sliding $needs
// flash: 380
// stack: 384
/* Gathers the inputs of $lanes pixel(s) at a time into a patch, group by group, for a dense layer. */
L0_APART void $name(const l0_sliding *op, const l0_wide *layer, const $A *in,
                    $A *out, int32_t top, int32_t rows, $A *patch)
{
    const int32_t pixels = rows * op->out_width, given = l0_given_row(op, top);
    const int32_t depth = layer->length / (op->height * op->width), channels = op->channels;
    const int32_t skip = $lanes * (layer->length - depth);
    int32_t pixel, lane, down, across;
    for (pixel = 0; pixel < pixels; pixel += $lanes, out += $lanes * layer->outputs) {
        for (lane = 0; lane < $lanes; lane++) {
            const int32_t at = pixel + lane < pixels ? pixel + lane : pixel;
            int32_t y = (top + at / op->out_width) * op->y_stride - op->y_padding, tap = lane;
            for (down = 0; down < op->height; down++, y += op->y_dilation) {
                int32_t x = at % op->out_width * op->x_stride - op->x_padding;
                for (across = 0; across < op->width; across++, x += op->x_dilation) {
                    const int is_inside = y >= 0 && y < op->in_height && x >= 0 && x < op->in_width;
                    const $A *from = is_inside ? in + ((y - given) * op->in_width + x) * channels : 0;
                    int32_t left, count, to = tap;
                    for (left = channels; left; left -= depth, to += skip)
                        for (count = depth; count; count--, to += $lanes)
                            patch[to] = ($A)(from ? *from++ : 0);
                    tap += $lanes * depth;
                }
            }
        }
        $dense(layer, patch, out, pixels - pixel < $lanes ? pixels - pixel : $lanes);
    }
}
