/* e^x for x <= 0, to about one part in a million, with no need for libm. */
static float l0_exp_f32(float x)
{
    volatile float rest, sum = 1.0f; /* Each line rounds by itself, with no fused multiply-add. */
    int32_t halvings;
    if (!(x > -87.0f)) return 0.0f;
    halvings = (int32_t)(x * -1.44269504f);
    rest = (float)halvings * 0.693359375f; /* ln 2 is in two parts, so that this one is exact. */
    x = x + rest;
    rest = (float)halvings * -2.12194440e-4f;
    x = x + rest;
    for (int32_t term = 8; term; term--) {
        rest = sum * x / (float)term;
        sum = 1.0f + rest;
    }
    for (float half = 0.5f; halvings; halvings >>= 1, half = half * half)
        if (halvings & 1) sum = sum * half;
    return sum;
}

/* A softmax of each `depth` values, in place. A depth of 1 stands for a sigmoid. */
static void l0_softmax_f32(float *values, int32_t count, int32_t depth)
{
    for (; count; count -= depth, values += depth) {
        float most = depth == 1 ? 0.0f : values[0], sum;
        for (int32_t i = 0; i < depth; i++)
            if (values[i] > most) most = values[i];
        sum = depth == 1 ? l0_exp_f32(-most) : 0.0f;
        for (int32_t i = 0; i < depth; i++) sum += values[i] = l0_exp_f32(values[i] - most);
        for (int32_t i = 0; i < depth; i++) values[i] /= sum;
    }
}
