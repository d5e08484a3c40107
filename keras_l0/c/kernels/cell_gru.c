// needs: gates
// flash: 260
/* Each unit has three sums in a row, in Keras's order, and as many from the features. */
L0_APART void l0_gru_s16(const l0_recurrent *layer, int16_t *hidden, int32_t *carry, int32_t *sums)
{
    const uint16_t *const curve = L0_MIDDLE(gate_curve), *const sigmoid = L0_MIDDLE(sigmoid);
    const int32_t least = layer->least, *given = sums + layer->rows;
    const int16_t *const end = hidden + layer->units;
    (void)carry;
    do {
        const int32_t keep = L0_CLAMP(sums[0], 16) + L0_CLAMP(given[0], 16);
        const int32_t reset = L0_CLAMP(sums[1], 16) + L0_CLAMP(given[1], 16);
        int32_t fresh = l0_gated(L0_CLAMP(sums[2], 16), L0_GATE(curve, reset));
        fresh += L0_CLAMP(given[2], 16);
        fresh = L0_ACTIVATION(sigmoid, least, fresh, 15);
        *hidden = (int16_t)(fresh + l0_gated(*hidden - fresh, L0_GATE(curve, keep)));
        sums += 3, given += 3;
    } while (++hidden != end);
}
