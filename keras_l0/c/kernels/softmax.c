// needs: softmax_term
// flash: 200
L0_APART void l0_softmax_s8(const int8_t *in, int8_t *out, int32_t count, int32_t multiplier,
                            int32_t scale, int32_t least)
{
    int32_t largest = -128, shift = 35, inverse, i;
    uint32_t sum = 0;
    for (i = 0; i < count; i++) largest = in[i] > largest ? in[i] : largest;
    for (i = 0; i < count && sum < 0x10000000; i++) /* From 512 on, every share is 0. */
        sum += ((uint32_t)l0_term(in[i] - largest, multiplier, scale, least) + 2048) >> 12;
    for (; sum < 0x80000000u; sum <<= 1) shift--;
    inverse = l0_reciprocal((int32_t)(sum >> 1));
    if (shift >= 32) inverse = 0, shift = 1;
    for (i = 0; i < count; i++) {
        const int32_t term = l0_term(in[i] - largest, multiplier, scale, least);
        out[i] = l0_saturate(l0_divide(l0_times(term, inverse), shift) - 128);
    }
}
