// flash: 175
// stack: 384
typedef struct {
    int32_t in_height, in_width, out_width, channels;
    int32_t height, width, y_stride, x_stride, y_padding, x_padding;
} l0_pool;

/* Computes one pixel from `rows` by `columns` pixels, whose rows are `pitch` bytes apart. */
typedef void l0_window(const int8_t *in, int32_t rows, int32_t columns, int32_t pitch,
                       int32_t channels, int8_t *out);

/* Computes `rows` rows from `y` on. The input starts at the first row that they read. */
L0_APART void l0_pool_s8(const l0_pool *pool, l0_window *window, const int8_t *in, int8_t *out,
                         int32_t y, int32_t rows)
{
    const int32_t channels = pool->channels, pitch = pool->in_width * channels;
    const int32_t origin = y * pool->y_stride - pool->y_padding, first = origin < 0 ? 0 : origin;
    int32_t x;
    for (; rows; rows--, y++) {
        int32_t top = y * pool->y_stride - pool->y_padding, bottom = top + pool->height;
        if (top < 0) top = 0;
        if (bottom > pool->in_height) bottom = pool->in_height;
        for (x = 0; x < pool->out_width; x++, out += channels) {
            int32_t left = x * pool->x_stride - pool->x_padding, right = left + pool->width;
            if (left < 0) left = 0;
            if (right > pool->in_width) right = pool->in_width;
            window(in + ((top - first) * pitch + left * channels), bottom - top, right - left,
                   pitch, channels, out);
        }
    }
}
