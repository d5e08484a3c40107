// needs: rescale
// flash: 150
/* Takes values into or out of a recurrent layer. They have 1, 2 or 4 bytes. */
typedef struct {
    int32_t from_bytes, from_zero, shift, multiplier, to_bytes, to_zero, most;
} l0_conversion;

L0_APART void l0_convert(const l0_conversion *how, const void *from, void *to, int32_t count)
{
    const l0_conversion c = *how;
    int32_t i;
    for (i = 0; i < count; i++) {
        int32_t x = c.from_bytes == 1   ? ((const int8_t *)from)[i]
                    : c.from_bytes == 2 ? ((const int16_t *)from)[i]
                                        : ((const int32_t *)from)[i];
        x = l0_multiply((int32_t)((uint32_t)(x - c.from_zero) << c.shift), c.multiplier);
        x += c.to_zero;
        if (x > c.most) x = c.most;
        if (x < ~c.most) x = ~c.most;
        if (c.to_bytes == 1) ((int8_t *)to)[i] = (int8_t)x;
        else if (c.to_bytes == 2) ((int16_t *)to)[i] = (int16_t)x;
        else ((int32_t *)to)[i] = x;
    }
}
