// flash: 60
/* As `l0_rescale`, for a sum of up to 48 bits and a multiplier of 15. It rounds once. */
L0_INLINE int32_t l0_rescale_long(int64_t sum, int32_t m, int32_t shift)
{
    return (int32_t)(((sum * m >> (14 + shift)) + 1) >> 1);
}
