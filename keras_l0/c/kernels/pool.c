// flash: 140
// stack: 384
typedef struct {
    int32_t in_height, in_width, out_height, out_width, channels;
    int32_t height, width, y_stride, x_stride, y_padding, x_padding;
} l0_pool;

/* Computes one pixel from `rows` by `columns` pixels, whose rows are `pitch` bytes apart. */
typedef void l0_window(const int8_t *in, int32_t rows, int32_t columns, int32_t pitch,
                       int32_t channels, int8_t *out);

L0_APART void l0_pool_s8(const l0_pool *pool, l0_window *window, const int8_t *in, int8_t *out)
{
    const int32_t channels = pool->channels, pitch = pool->in_width * channels;
    int32_t y, x;
    for (y = 0; y < pool->out_height; y++) {
        int32_t top = y * pool->y_stride - pool->y_padding, bottom = top + pool->height;
        if (top < 0) top = 0;
        if (bottom > pool->in_height) bottom = pool->in_height;
        for (x = 0; x < pool->out_width; x++, out += channels) {
            int32_t left = x * pool->x_stride - pool->x_padding, right = left + pool->width;
            if (left < 0) left = 0;
            if (right > pool->in_width) right = pool->in_width;
            window(in + top * pitch + left * channels, bottom - top, right - left, pitch, channels,
                   out);
        }
    }
}
