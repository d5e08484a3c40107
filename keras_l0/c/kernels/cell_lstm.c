// needs: gates
// flash: 330
/* Each unit has four sums in a row, in Keras's order. The carry has 24 bits. */
L0_APART void l0_lstm_s16(const l0_recurrent *layer, int16_t *hidden, int32_t *carry, int32_t *sums)
{
    const uint16_t *const curve = L0_MIDDLE(gate_curve), *const sigmoid = L0_MIDDLE(sigmoid);
    const int32_t least = layer->least, to_hidden = (int32_t)1 << (16 - layer->shift);
    const int32_t *const end = carry + layer->units;
    l0_join_sums(layer, sums, 4 * layer->units);
    do {
        const int32_t admit = sums[0], keep = sums[1], fresh = sums[2], show = sums[3];
        int32_t now = l0_gated(*carry, L0_GATE(curve, keep));
        now += (L0_ACTIVATION(sigmoid, least, fresh, 15) * L0_GATE(curve, admit) + 32768) >> 16;
        *carry = now = L0_CLAMP(now, 24);
        now = L0_ACTIVATION(sigmoid, least, now, 19) * L0_GATE(curve, show);
        *hidden++ = (int16_t)l0_scale(now, (uint32_t)to_hidden);
        sums += 4;
    } while (++carry != end);
}
