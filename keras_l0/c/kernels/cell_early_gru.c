// needs: gates
// flash: 330
/* A GRU with `reset_after=False`. Each unit has the sums of its two gates in a row, and three from
 * the features. The last product takes the hidden state after its reset, so it is made here, with
 * the layer's constants as its weights. Its sums come before those of the features. */
L0_APART void l0_early_gru_s16(const l0_recurrent *layer, int16_t *hidden, int32_t *carry,
                               int32_t *sums)
{
    const uint16_t *const curve = L0_MIDDLE(gate_curve), *const sigmoid = L0_MIDDLE(sigmoid);
    const int32_t least = layer->least, units = layer->units, *const given = sums + layer->rows;
    int32_t *const recalled = sums + layer->rows - ((units + 3) & ~3), i;
    (void)carry;
    for (i = 0; i < units; i++) {
        const int32_t reset = L0_CLAMP(sums[2 * i + 1], 16) + L0_CLAMP(given[3 * i + 1], 16);
        sums[2 * i + 1] = hidden[i];
        hidden[i] = (int16_t)l0_gated(hidden[i], L0_GATE(curve, reset));
    }
    layer->product(layer->constants, hidden, recalled);
    for (i = 0; i < units; i++) {
        const int32_t keep = L0_CLAMP(sums[2 * i], 16) + L0_CLAMP(given[3 * i], 16);
        int32_t fresh = L0_CLAMP(recalled[i], 16) + L0_CLAMP(given[3 * i + 2], 16);
        fresh = L0_ACTIVATION(sigmoid, least, fresh, 15);
        hidden[i] = (int16_t)(fresh + l0_gated(sums[2 * i + 1] - fresh, L0_GATE(curve, keep)));
    }
}
