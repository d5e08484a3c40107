/* Halves round away from zero. What is not a number becomes -128. */
static int8_t l0_quantize_f32_s8(float real, float scale, int32_t zero)
{
    const float x = real / scale;
    const float bounded = x > -256.0f ? (x < 256.0f ? x : 256.0f) : -256.0f;
    const int32_t halves = (int32_t)(2.0f * bounded);
    return l0_saturate((halves + (halves < 0 ? -1 : 1)) / 2 + zero);
}
