// needs: gates
// flash: 130
L0_APART void l0_simple_rnn_s16(const l0_recurrent *layer, int16_t *hidden, int32_t *carry,
                                int32_t *sums)
{
    const uint16_t *const sigmoid = L0_MIDDLE(sigmoid);
    const int32_t least = layer->least, shift = layer->shift, half = (int32_t)1 << shift >> 1;
    const int16_t *const end = hidden + layer->units;
    (void)carry;
    l0_join_sums(layer, sums, layer->units);
    do {
        const int32_t sum = *sums++;
        *hidden = (int16_t)((L0_ACTIVATION(sigmoid, least, sum, 15) + half) >> shift);
    } while (++hidden != end);
}
