// needs: soft_float
/* The functions on floats are made of these, so that the code needs no libm. */
L0_INLINE uint32_t l0_bits_of(float x)
{
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

L0_INLINE float l0_float_of(uint32_t bits)
{
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

#define L0_INFINITY l0_float_of(0x7F800000)
#define L0_NOT_A_NUMBER l0_float_of(0x7FC00000)

/* The nearest whole number, with halves to the even one. From 2^23 on, every float is whole. */
L0_INLINE float l0_whole(float x)
{
    const float large = x < 0.0f ? -8388608.0f : 8388608.0f;
    return x > -8388608.0f && x < 8388608.0f ? l0_rounded(x + large) - large : x;
}

/* A polynomial in x, whose highest coefficient comes first. */
L0_INLINE float l0_series(float x, const float *terms, int32_t count)
{
    float sum = L0_READ_FLOAT(terms[0]);
    while (--count) terms++, sum = l0_rounded(sum * x) + L0_READ_FLOAT(terms[0]);
    return sum;
}
