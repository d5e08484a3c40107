// needs: exp_f32
// flash: 150
static float l0_tanh_f32(float x)
{
    static const float terms[4] L0_FLASH = {
        -17.0f / 315, 2.0f / 15, -1.0f / 3, 1.0f};
    if (x > -0.2f && x < 0.2f) return x * l0_series(x * x, terms, 4);
    return 1.0f - 2.0f / (l0_exp_f32(2.0f * x) + 1.0f);
}
