// needs: recurrent
/* What cells are made of. In a sum, 2048 stands for 1. A gate runs from 0 to 65535, and tanh from
 * -32768 to 32767. */

/* A curve of 256 straight pieces, from its middle. Values of so many bits span all of them. */
L0_INLINE int32_t l0_on_curve(const uint16_t *middle, int32_t x, int32_t bits)
{
    const uint16_t *const piece = middle + (x >> (bits - 8));
    const int32_t along = x & (((int32_t)1 << (bits - 8)) - 1);
    const int32_t start = L0_READ(piece[0]), end = L0_READ(piece[1]);
    return start + ((end - start) * along >> (bits - 8));
}

#define L0_MIDDLE(curve) (layer->curve ? layer->curve + 128 : 0)
#define L0_GATE(curve, sum) l0_on_curve(curve, L0_CLAMP(sum, 16), 16)

/* tanh(x) is 2 * sigmoid(2 * x) - 1. It is all but 1 at 8, which takes `bits` in x. */
#define L0_TANH(sigmoid, x, bits) (l0_on_curve(sigmoid, L0_CLAMP(x, bits), bits) - 32768)

#ifdef L0_CLAMPING_CELLS
#define L0_ACTIVATION(sigmoid, least, x, bits) \
    (least > 0 ? L0_TANH(sigmoid, x, bits) : x < least ? least : L0_CLAMP(x, 16))
#else
#define L0_ACTIVATION(sigmoid, least, x, bits) ((void)least, L0_TANH(sigmoid, x, bits))
#endif

/* x times a gate. */
L0_INLINE int32_t l0_gated(int32_t x, int32_t gate)
{
    return l0_scale(2 * x, (uint32_t)gate << 15);
}

/* Adds the sums of the features to the first `count` of the others, if they were made apart. */
L0_INLINE void l0_join_sums(const l0_recurrent *layer, int32_t *sums, int32_t count)
{
    const int32_t *other = sums + layer->rows;
    if (!layer->input_weights) return;
    for (; count; count--, sums++, other++) *sums = L0_CLAMP(*sums, 16) + L0_CLAMP(*other, 16);
}
