// needs: rescale
// flash: 50
/* The fixed-point arithmetic of TFLite's specification. Qn has n bits after the point. */
L0_APART int32_t l0_times(int32_t x, int32_t m)
{
    return m < 0 ? l0_multiply(-x, -m) : l0_multiply(x, m);
}

/* 1 / (2 * half) in Q31, for half from 1/2 to 1: three rounds of Newton's method in Q29. */
L0_INLINE int32_t l0_reciprocal(int32_t half)
{
    int32_t inverse = 1515870810 + l0_times(-1010580540, half), i; /* 48/17 - 32/17 x */
    for (i = 0; i < 3; i++) inverse += 4 * l0_times(0x20000000 - l0_times(inverse, half), inverse);
    return inverse >= 0x40000000 ? INT32_MAX : 2 * inverse;
}
