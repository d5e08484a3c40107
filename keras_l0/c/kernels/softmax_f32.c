// needs: exp_f32
// flash: 200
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
