// flash: 60
/* The sigmoid of |x| times 2^(16 + bits), where 24 * 2^bits stands for 1. */
L0_INLINE int32_t l0_sigmoid_above(const uint16_t *table, int32_t x, int32_t bits, int32_t most)
{
    const int32_t size = x < 0 ? -x : x, at = size >> bits;
    int32_t before;
    if (at >= 255) return most << bits;
    before = L0_READ(table[at]);
    return (before << bits) + (size - (at << bits)) * (L0_READ(table[at + 1]) - before);
}

L0_INLINE int32_t l0_fixed_sigmoid(const uint16_t *table, int32_t x)
{
    const int32_t above = l0_sigmoid_above(table, x, 9, 0xFFFE);
    return (x < 0 ? 0x20001FF - above : above + 0x200) >> 10;
}

L0_INLINE int32_t l0_fixed_tanh(const uint16_t *table, int32_t x)
{
    const int32_t above = l0_sigmoid_above(table, x, 8, 0xFFFF) - 0x800000;
    return (x < 0 ? 127 - above : 128 + above) >> 8;
}
