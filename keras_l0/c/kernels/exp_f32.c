// needs: float_bits
// flash: 280
/* e^x, as a power of two times a series. */
static float l0_exp_f32(float x)
{
    static const float terms[8] L0_FLASH = {
        1.0f / 5040, 1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f};
    int32_t power;
    if (!(x > -104.0f && x < 89.0f)) return x < 0.0f ? 0.0f : x * L0_INFINITY;
    power = (int32_t)(l0_rounded(x * 1.44269504f) + 200.5f) - 200;
    x = x - l0_rounded((float)power * 0.693359375f); /* ln 2 has two parts, and this is exact. */
    x = x + l0_rounded((float)power * 2.12194440e-4f);
    x = l0_series(x, terms, 8) * l0_float_of((uint32_t)(127 + power / 2) << 23);
    return l0_rounded(x * l0_float_of((uint32_t)(127 + power - power / 2) << 23));
}
