// needs: times
// flash: 200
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
