// flash: 20
/* How often x can be doubled within 32 bits. */
L0_INLINE int32_t l0_headroom(int32_t x)
{
    int32_t bits = 31;
    for (x = x < 0 ? ~x : x; x; x >>= 1) bits--;
    return bits;
}

/* x * 2^bits, or the nearest value if that is too large. For x >= 0. */
L0_INLINE int32_t l0_raise(int32_t x, int32_t bits)
{
    return x > INT32_MAX >> bits ? INT32_MAX : x << bits;
}
