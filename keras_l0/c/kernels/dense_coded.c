// needs: rescale coded
// flash: 290
/* A dense layer with entropy-coded weights. An output with none has its value as its bias. */
L0_APART void l0_dense_coded_s8(const uint8_t *tables, const uint8_t *stream, const int8_t *input,
                                int8_t *output, int32_t outputs, int32_t zero)
{
    uint32_t at = 0;
    l0_codes codes;
    l0_find_codes(tables, &codes);
    for (; outputs; outputs--, output++) {
        uint32_t fields[L0_FIELDS], count, sum, gap;
        const int8_t *x = input;
        at = l0_coded_head(tables, stream, at, fields);
        count = fields[L0_COUNT], sum = fields[L0_BIAS];
        *output = (int8_t)sum;
        if (!count) continue;
        do {
            const int32_t weight = l0_next_weight(&codes, stream, &at, &gap);
            sum += (uint32_t)(weight * x[gap]);
            x += gap + 1;
        } while (--count);
        *output =
            l0_requantize(sum, (int32_t)fields[L0_MULTIPLIER], (int32_t)fields[L0_HEAD], zero);
    }
}
