// needs: rescale
// flash: 450
/* The fixed-point softmax of TFLite's specification. Qn has n bits after the point. */
L0_APART int32_t l0_times(int32_t x, int32_t m)
{
    return m < 0 ? l0_multiply(-x, -m) : l0_multiply(x, m);
}

/* exp(x) in Q31, for x <= 0 in Q26: a series for the last quarter, and a factor for each bit. */
L0_INLINE int32_t l0_exp(int32_t x)
{
    static const int32_t factors[7] L0_FLASH = {1672461947, 1302514674, 790015084, 290630308,
                                                39332535,   720401,     242};
    const int32_t eighth = 1895147668; /* exp(-1/8) */
    const int32_t part = (x & 0xFFFFFF) - 0x1000000, t = part * 32 + 0x10000000;
    const int32_t t2 = l0_times(t, t), t3 = l0_times(t, t2), t4 = l0_times(t2, t2);
    const int32_t tail = l0_divide(l0_times(l0_divide(t4, 2) + t3, 715827883) + t2, 1);
    int32_t result = eighth + l0_times(t + tail, eighth), bit;
    for (bit = 0; bit < 7; bit++)
        if ((part - x) >> (24 + bit) & 1) result = l0_times(result, L0_READ(factors[bit]));
    return x ? result : INT32_MAX;
}

/* The term for a difference from the largest input. One below `least` counts as nothing. */
L0_APART int32_t l0_term(int32_t difference, int32_t multiplier, int32_t scale, int32_t least)
{
    return difference < least ? 0 : l0_exp(l0_times(difference * scale, multiplier));
}

L0_APART void l0_softmax_s8(const int8_t *in, int8_t *out, int32_t count, int32_t multiplier,
                            int32_t scale, int32_t least)
{
    int32_t largest = -128, shift = 35, half, inverse, i;
    uint32_t sum = 0;
    for (i = 0; i < count; i++) largest = in[i] > largest ? in[i] : largest;
    for (i = 0; i < count && sum < 0x10000000; i++) /* From 512 on, every share is 0. */
        sum += ((uint32_t)l0_term(in[i] - largest, multiplier, scale, least) + 2048) >> 12;
    for (; sum < 0x80000000u; sum <<= 1) shift--;
    /* Three rounds of Newton's method from 48/17 - 32/17 x give the reciprocal, in Q29. */
    half = (int32_t)(sum >> 1);
    inverse = 1515870810 + l0_times(-1010580540, half);
    for (i = 0; i < 3; i++) inverse += 4 * l0_times(0x20000000 - l0_times(inverse, half), inverse);
    inverse = inverse >= 0x40000000 ? INT32_MAX : 2 * inverse;
    if (shift >= 32) inverse = 0, shift = 1;
    for (i = 0; i < count; i++) {
        const int32_t term = l0_term(in[i] - largest, multiplier, scale, least);
        out[i] = l0_saturate(l0_divide(l0_times(term, inverse), shift) - 128);
    }
}
