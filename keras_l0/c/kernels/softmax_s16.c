// needs: rescale clamp headroom
// flash: 300
/* A curve of 512 straight pieces, over the range of int16. */
L0_INLINE int32_t l0_interpolate(const int16_t *table, int32_t x)
{
    const int32_t at = l0_clamp(x, -32768, 32767), piece = 256 + (at >> 7);
    const int32_t before = L0_READ(table[piece]), after = L0_READ(table[piece + 1]);
    return before + (((after - before) * (at & 127) + 64) >> 7);
}

/* The tables have exp(x) from -10 to 0, and 1 / (1 + x) from 0 to 1. */
L0_APART void l0_softmax_s16(const int16_t *in, int16_t *out, int32_t count, int32_t multiplier,
                             int32_t shift, const int16_t *exps, const int16_t *inverses)
{
    int32_t largest = -32768, sum = 0, room, inverse, i;
    for (i = 0; i < count; i++) largest = in[i] > largest ? in[i] : largest;
    for (i = 0; i < count; i++) {
        const int32_t exponent = l0_rescale(in[i] - largest, multiplier, shift);
        sum += out[i] = (int16_t)l0_interpolate(exps, l0_clamp(exponent, -65535, 0) + 32767);
    }
    room = l0_headroom(sum);
    inverse = l0_interpolate(inverses, l0_divide(sum << room, 14) - 0x18000);
    for (i = 0; i < count; i++)
        out[i] = (int16_t)l0_clamp(l0_divide(out[i] * inverse, 30 - room), 0, 32767);
}
