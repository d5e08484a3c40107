/* A sum that wraps, as it may with extreme scales. */
L0_INLINE int32_t l0_offset(int32_t x, int32_t by)
{
    return (int32_t)((uint32_t)x + (uint32_t)by);
}
