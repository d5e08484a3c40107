/* A byte for each weight. */
static int32_t *l0_decode_dense(l0_cursor *cursor, uint32_t count, int32_t *list)
{
    const int8_t *values = (const int8_t *)cursor->stream;
    const int32_t *offsets = cursor->offsets, *const end = offsets + count;
    int32_t last = 0;
    cursor->stream += count;
    cursor->offsets = end;
    do {
        const int32_t weight = *values++, offset = *offsets++;
        if (weight) L0_APPEND(offset, weight);
    } while (offsets != end);
    return list;
}
