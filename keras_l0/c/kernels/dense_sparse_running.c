// needs: rescale packed
// flash: 230
/* `l0_dense_sparse_s8` on the `count` inputs from `top` on. For each output, `totals` has its sum,
 * and a word with its next weight's number and its last weight's input. */
L0_APART void l0_dense_sparse_running_s8(const uint32_t *words, int32_t inputs, int32_t outputs,
                                         int32_t zero, const int8_t *input, int8_t *output,
                                         uint32_t *totals, int32_t top, int32_t count)
{
    for (; outputs; outputs--, output++, totals += 2) {
        const int32_t weights = (int32_t)(L0_READ(words[2]) >> 8 << 2);
        int32_t next = top ? (int32_t)(totals[1] >> 16) : 0;
        int32_t at = top ? (int32_t)(totals[1] & 0xFFFF) : 0;
        uint32_t sum = top ? totals[0] : L0_READ(words[0]);
        for (; next < weights; next++) {
            const uint32_t *const pair = words + 3 + (next >> 2 << 1);
            const int32_t place = at + (l0_byte(pair, next & 3) & 255);
            if (place >= top + count) break;
            sum += (uint32_t)(l0_byte(pair + 1, next & 3) * input[place - top]);
            at = place;
        }
        totals[0] = sum, totals[1] = (uint32_t)next << 16 | (uint32_t)at;
        if (top + count == inputs)
            *output = l0_requantize(sum, (int32_t)L0_READ(words[1]),
                                    (int8_t)L0_READ(words[2]), zero);
        words += 3 + (weights >> 1);
    }
}
