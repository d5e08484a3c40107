// needs: product coded
// flash: 260
/* With entropy-coded weights. Four bytes count the rows, and four more are the length of the
 * tables, which the stream follows. A row's head is how far to shift its multiplier. A row with no
 * weights has its result as its bias. */
L0_APART void l0_product_coded_s16(const void *weights, const int16_t *vector, int32_t *sums)
{
    const uint8_t *const tables = (const uint8_t *)weights + 8;
    const uint8_t *const stream = tables + l0_word(tables - 4);
    const int32_t *const last = sums + l0_word(tables - 8);
    uint32_t at = 0;
    l0_codes codes;
    l0_find_codes(tables, &codes);
    for (; sums != last; sums++) {
        uint32_t fields[L0_FIELDS], count, gap;
        const int16_t *x = vector;
        int32_t sum;
        at = l0_coded_head(tables, stream, at, fields);
        count = fields[L0_COUNT], *sums = sum = (int32_t)fields[L0_BIAS];
        if (!count) continue;
        do {
            const int32_t weight = l0_next_weight(&codes, stream, &at, &gap);
            sum += weight * x[gap];
            x += gap + 1;
        } while (--count);
        *sums = l0_scale(sum, fields[L0_MULTIPLIER] << fields[L0_HEAD]);
    }
}
