// needs: wide soft_float
// flash: 170
/* An output's head counts its weights, and its bias follows those. */
L0_APART void l0_dense_f32(const l0_wide *layer, const float *in, float *out, int32_t pixels)
{
    const float *weights = (const float *)layer->weights;
    const uint8_t *hops = layer->hops;
    int32_t output;
    (void)pixels;
    for (output = 0; output < layer->outputs; output++) {
        const float *x = in + output / layer->group_outputs * layer->length;
        uint32_t count = L0_READ(layer->heads[output]);
        float sum = 0.0f;
        for (; count; count--, weights++) {
            const float value = *(hops ? x += L0_READ(*hops++) : x++);
            sum += l0_rounded(L0_READ_FLOAT(*weights) * value);
        }
        out[output] = sum + L0_READ_FLOAT(*weights), weights++;
    }
}
