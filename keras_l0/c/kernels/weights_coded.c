// needs: conv_types coded
// flash: 260
/* Entropy-coded weights. The cursor counts their bits. */
static uint32_t l0_decode_coded(l0_cursor *cursor, l0_job *job)
{
    const uint8_t *const tables = (const uint8_t *)cursor->tables, *const stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    const int32_t scale = job->scale;
    int32_t *list = job->list, last = 0;
    uint32_t fields[L0_FIELDS], at = l0_coded_head(tables, stream, cursor->at, fields);
    uint32_t count = fields[L0_COUNT], gap;
    l0_codes codes;
    job->bias = fields[L0_BIAS];
    cursor->at = at;
    if (!count) return L0_CONSTANT;
    job->multiplier = (int32_t)fields[L0_MULTIPLIER];
    l0_find_codes(tables, &codes);
    do {
        const int32_t weight = l0_next_weight(&codes, stream, &at, &gap), offset = offsets[gap];
        offsets += gap + 1;
        if (weight) L0_APPEND(offset, weight);
    } while (--count);
    cursor->at = at;
    cursor->offsets = offsets;
    job->end = list;
    return fields[L0_HEAD];
}
