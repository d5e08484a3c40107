// needs: rescale packed
/* The products of a recurrent layer: a matrix of int8 times a vector of int16. Each row has a bias
 * and a multiplier. The weights say how many rows there are. Rows go in fours, so `sums` has room
 * for a multiple of four, and so has the vector, which is aligned to 4 bytes. */
typedef void l0_product(const void *weights, const int16_t *vector, int32_t *sums);

/* x * m / 2^32 with halves rounded up, for an even m >= 0. */
L0_INLINE int32_t l0_scale(int32_t x, uint32_t m)
{
#ifdef L0_DSP
    __asm__("smmulr %0, %1, %2" : "=r"(x) : "r"(x), "r"(m));
    return x;
#else
    return l0_multiply(x, (int32_t)(m >> 1));
#endif
}
