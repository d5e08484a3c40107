// needs: product convert
// flash: 240
// stack: 400
/* A recurrent layer. Its vector is the hidden state, and after that the features of one step. With
 * the carry, which only an LSTM has, that is all its state. */
typedef struct l0_recurrent l0_recurrent;
typedef void l0_cell(const l0_recurrent *layer, int16_t *vector, int32_t *carry, int32_t *sums);

struct l0_recurrent {
    l0_cell *cell;
    l0_product *product;
    const void *weights;       /* for the whole vector, unless there are `input_weights` */
    const void *input_weights; /* for the features. Their sums come after `rows` others. */
    const void *constants;     /* what else the cell needs */
    const uint16_t *gate_curve, *sigmoid;
    int32_t units, rows, features, steps;
    int32_t shift; /* from an activation's result to the hidden state */
    int32_t least; /* of an activation that only clamps. 1 stands for tanh. */
    int32_t input_stride, output_stride; /* in bytes. Without the second, nothing is written. */
    l0_conversion to_vector, to_output;
};

/* The nearest value that has so many bits, with its sign. */
#ifdef L0_DSP
#define L0_CLAMP(x, bits)                                                            \
    __extension__({                                                                  \
        int32_t l0_clamped;                                                          \
        __asm__("ssat %0, %1, %2" : "=r"(l0_clamped) : "I"(bits), "r"((int32_t)(x))); \
        l0_clamped;                                                                  \
    })
#else
#define L0_CLAMP(x, bits) l0_within(x, ((int32_t)1 << ((bits) - 1)) - 1)
L0_INLINE int32_t l0_within(int32_t x, int32_t most)
{
    return x > most ? most : x < ~most ? ~most : x;
}
#endif

/* Any mask runs the same way as the input. Where it is 0, the state stays as it is. */
L0_APART void l0_run_recurrent(const l0_recurrent *layer, const void *input, const uint8_t *mask,
                               void *output, int16_t *vector, int32_t *carry, int32_t *sums)
{
    int16_t *const features = vector + ((layer->units + 1) & ~1);
    int32_t step;
    for (step = 0; step < layer->steps; step++) {
        const int8_t *const now = (const int8_t *)input + step * layer->input_stride;
        if (!mask || mask[layer->input_stride < 0 ? -step : step]) {
            l0_convert(&layer->to_vector, now, features, layer->features);
            layer->product(layer->weights, vector, sums);
            if (layer->input_weights)
                layer->product(layer->input_weights, features, sums + layer->rows);
            layer->cell(layer, vector, carry, sums);
        }
        if (layer->output_stride)
            l0_convert(&layer->to_output, vector, (int8_t *)output + step * layer->output_stride,
                       layer->units);
    }
}
