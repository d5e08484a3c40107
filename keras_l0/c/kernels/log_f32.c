// needs: float_bits
// flash: 300
/* log(x), as a power of two and a series for the rest, which is within a root of 2 of 1. */
static float l0_log_f32(float x)
{
    static const float terms[5] L0_FLASH = {
        2.0f / 9, 2.0f / 7, 2.0f / 5, 2.0f / 3, 2.0f};
    int32_t power = -127;
    uint32_t bits;
    if (!(x > 0.0f && x < L0_INFINITY))
        return x == 0.0f ? -L0_INFINITY : x > 0.0f ? x : L0_NOT_A_NUMBER;
    if (x < 1e-30f) x = x * 16777216.0f, power -= 24;
    bits = l0_bits_of(x) + (0x3F800000 - 0x3F3504F3);
    power += (int32_t)(bits >> 23);
    x = l0_float_of((bits & 0x7FFFFF) + 0x3F3504F3);
    x = (x - 1.0f) / (x + 1.0f);
    return l0_rounded(x * l0_series(x * x, terms, 5)) + l0_rounded((float)power * 0.693147181f);
}
