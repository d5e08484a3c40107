// needs: product
// flash: 400
// stack: 224
/* A dense layer whose weights other layers have too. An output's multiplier is the scale of its
 * weights, which is given as the bits of a float, times the layer's ratio. That has two halves of
 * 31 bits. The vector holds four times the inputs, so that the product's sums are exact. */
typedef struct {
    l0_product *product;
    const void *weights;
    const uint32_t *scales;
    const int32_t *biases; /* 0 if there are none */
    int32_t inputs, outputs, scale_stride;
    uint32_t ratio[2];
    int32_t shift, zeros[2];
} l0_shared_dense;

L0_APART void l0_dense_shared_s8(const l0_shared_dense *layer, const int8_t *input, int8_t *output,
                                 int16_t *vector, int32_t *sums)
{
    int32_t i;
    for (i = 0; i < ((layer->inputs + 3) & ~3); i++)
        vector[i] = (int16_t)(i < layer->inputs ? 4 * (input[i] - layer->zeros[0]) : 0);
    layer->product(layer->weights, vector, sums);
    for (i = 0; i < layer->outputs; i++) {
        const uint32_t scale = L0_READ(layer->scales[i * layer->scale_stride]);
        const uint64_t digits = (scale & 0x7FFFFF) | 0x800000;
        const uint64_t both = (digits * layer->ratio[0] + (digits * layer->ratio[1] >> 31)) >> 22;
        const int32_t is_low = !(both >> 32);
        const uint32_t halves = (uint32_t)(is_low ? both : both >> 1);
        const int32_t bias = layer->biases ? L0_READ(layer->biases[i]) : 0;
        const uint32_t sum = (uint32_t)sums[i] + (uint32_t)bias;
        const int32_t shift = layer->shift - (int32_t)(scale >> 23) + is_low;
        output[i] = (int8_t)layer->zeros[1];
        if (shift < 32)
            output[i] = l0_requantize(sum, (int32_t)((halves + 1) >> 1), shift, layer->zeros[1]);
    }
}
