/* Byte `i` of constant words, in which the lowest byte comes first on any processor. */
L0_INLINE int32_t l0_byte(const uint32_t *words, int32_t i)
{
    const uint32_t order = 0x03000000;
    return L0_READ(((const int8_t *)words)[i ^ *(const uint8_t *)&order]);
}
