// needs: pool
// flash: 140
static void l0_pool_average_s8(const int8_t *in, int32_t rows, int32_t columns, int32_t pitch,
                               int32_t channels, int8_t *out)
{
    const int32_t length = columns * channels, end = rows * pitch;
    const uint32_t count = (uint32_t)(rows * columns);
    const int8_t *const last = out + channels;
    do {
        int32_t sum = 0, row = 0, size;
        do {
            int32_t at = row;
            do sum += in[at];
            while ((at += channels) != row + length);
        } while ((row += pitch) != end);
        size = (int32_t)(((uint32_t)(sum < 0 ? -sum : sum) + count / 2) / count);
        *out++ = (int8_t)(sum < 0 ? -size : size);
        in++;
    } while (out != last);
}
