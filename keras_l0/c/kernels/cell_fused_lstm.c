// needs: recurrent
// flash: 620
/* The LSTM of a .tflite file, with TFLite Micro's arithmetic. Its hidden state has only 8 bits, and
 * the vector holds four times that, so that the products' sums are exact.
 *
 * Its constants are pairs of a multiplier and a shift: for each gate from the hidden state, for each
 * from the features, into the carry, and into the hidden state. The last five are: a multiplier and
 * a shift from the carry to tanh, the carry's two limits, and the hidden state's zero point. */

/* The sigmoid times 2^(16 + bits), where 24 * 2^bits stands for 1. */
L0_INLINE uint32_t l0_upper_sigmoid(const uint16_t *table, int32_t x, int32_t bits, uint32_t most)
{
    const uint32_t size = (uint32_t)(x < 0 ? -x : x), at = size >> bits;
    if (at >= 255) return most << bits;
    return ((uint32_t)table[at] << bits) + (size - (at << bits)) * (uint32_t)(table[at + 1] - table[at]);
}

L0_APART int32_t l0_fused_tanh(const uint16_t *table, int32_t x)
{
    const int32_t above = (int32_t)l0_upper_sigmoid(table, x, 8, 0xFFFF) - 0x800000;
    return (x < 0 ? 127 - above : 128 + above) >> 8;
}

L0_APART void l0_fused_lstm_s8(const l0_recurrent *layer, int16_t *hidden, int32_t *carry,
                               int32_t *sums)
{
    const int32_t *const k = (const int32_t *)layer->constants, *const end = carry + layer->units;
    const uint16_t *const table = layer->sigmoid;
    do {
        int32_t gates[4], now, i;
        for (i = 0; i < 4; i++, sums++) {
            const int32_t recalled = l0_rescale(*sums, k[2 * i], k[2 * i + 1]);
            const int32_t given = l0_rescale(sums[layer->rows], k[2 * i + 8], k[2 * i + 9]);
            const int32_t both = L0_CLAMP(recalled, 16) + L0_CLAMP(given, 16);
            const int32_t x = 3 * L0_CLAMP(both, 16);
            if (i == 2) {
                gates[i] = l0_fused_tanh(table, x);
            } else {
                const int32_t upper = (int32_t)l0_upper_sigmoid(table, x, 9, 0xFFFE);
                gates[i] = (x < 0 ? 0x20001FF - upper : upper + 0x200) >> 10;
            }
        }
        now = l0_rescale(gates[0] * gates[2], k[16], k[17]);
        now = L0_CLAMP(now, 16) + l0_rescale(gates[1] * *carry, 0x40000000, 14);
        *carry = now = now < k[22] ? k[22] : now > k[23] ? k[23] : now;
        now = l0_fused_tanh(table, (now * k[20] + ((int32_t)1 << k[21] >> 1)) >> k[21]);
        now = l0_requantize((uint32_t)(now * gates[3]), k[18], k[19], k[24]);
        *hidden++ = (int16_t)(4 * (now - k[24]));
    } while (++carry != end);
}
