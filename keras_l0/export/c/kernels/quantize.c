/* Halves round away from zero. What is not a number becomes -128. */
static void l0_quantize(const float *in, int8_t *out, int32_t count, float scale, int32_t zero)
{
    int32_t i;
    for (i = 0; i < count; i++) {
        const float x = in[i] / scale;
        const float bounded = x > -256.0f ? (x < 256.0f ? x : 256.0f) : -256.0f;
        const int32_t halves = (int32_t)(2.0f * bounded);
        out[i] = l0_saturate((halves + (halves < 0 ? -1 : 1)) / 2 + zero);
    }
}
