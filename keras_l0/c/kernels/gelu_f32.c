// needs: exp_f32
// flash: 200
/* x times the normal distribution's share below x, by Abramowitz and Stegun's 26.2.17. */
static float l0_gelu_f32(float x)
{
    static const float terms[5] L0_FLASH = {
        0.530702715f, -0.726576014f, 0.710706871f, -0.142248368f, 0.127414796f};
    const float t = 1.0f / (1.0f + l0_rounded(0.2316419f * (x < 0.0f ? -x : x)));
    const float tail = l0_rounded(t * l0_series(t, terms, 5) * l0_exp_f32(-0.5f * x * x));
    return x * (x < 0.0f ? tail : 1.0f - tail);
}
