// needs: recurrent clamp sigmoid_s16
// flash: 420
/* The LSTM of a .tflite file, with TFLite Micro's arithmetic. Its hidden state has only 8 bits, and
 * the vector holds four times that, so that the products' sums are exact.
 *
 * Its constants start with pairs of a multiplier and a shift: for each gate from the hidden state,
 * for each from the features, into the carry, into the hidden state, and from the carry to tanh.
 * The last three are the carry's two limits, and the hidden state's zero point. */

L0_APART int32_t l0_fused_tanh(const uint16_t *table, int32_t x)
{
    return l0_fixed_tanh(table, x);
}

L0_INLINE int32_t l0_rescale_by(int32_t x, const int32_t *pair)
{
    return l0_rescale(x, L0_READ(pair[0]), L0_READ(pair[1]));
}

L0_APART void l0_fused_lstm_s8(const l0_recurrent *layer, int16_t *hidden, int32_t *carry,
                               int32_t *sums)
{
    const int32_t *const k = (const int32_t *)layer->constants, *const end = carry + layer->units;
    const uint16_t *const table = layer->sigmoid;
    const int32_t shift = L0_READ(k[21]), zero = L0_READ(k[24]);
    do {
        int32_t gates[4], now, i;
        for (i = 0; i < 4; i++, sums++) {
            const int32_t recalled = l0_rescale_by(*sums, k + 2 * i);
            const int32_t given = l0_rescale_by(sums[layer->rows], k + 8 + 2 * i);
            const int32_t both = L0_CLAMP(recalled, 16) + L0_CLAMP(given, 16);
            const int32_t x = 3 * L0_CLAMP(both, 16);
            gates[i] = i == 2 ? l0_fused_tanh(table, x) : l0_fixed_sigmoid(table, x);
        }
        now = l0_rescale_by(gates[0] * gates[2], k + 16);
        now = L0_CLAMP(now, 16) + l0_rescale(gates[1] * *carry, 0x40000000, 14);
        *carry = now = l0_clamp(now, L0_READ(k[22]), L0_READ(k[23]));
        now = l0_fused_tanh(table, (now * L0_READ(k[20]) + ((int32_t)1 << shift >> 1)) >> shift);
        now = l0_saturate(l0_rescale_by(now * gates[3], k + 18) + zero);
        *hidden++ = (int16_t)(4 * (now - zero));
    } while (++carry != end);
}
