// needs: float_bits
// flash: 190
/* The nearest float to the root, bit by bit. */
static float l0_sqrt_f32(float x)
{
    uint32_t bits, rest, root = 0, bit, power = 0;
    if (!(x > 0.0f && x < L0_INFINITY)) return x < 0.0f ? L0_NOT_A_NUMBER : x;
    if (x < 1e-30f) x = x * 16777216.0f, power = 12;
    bits = l0_bits_of(x);
    rest = ((bits & 0x7FFFFF) | 0x800000) << (bits & 0x800000 ? 1 : 2);
    for (bit = 0x1000000; bit; bit >>= 1, rest <<= 1)
        if (2 * root + bit <= rest) rest -= 2 * root + bit, root += bit;
    return l0_float_of(((((bits >> 23) + 125) / 2 - power) << 23) + ((root + 1) >> 1));
}
