/* A byte that counts the zeros before a weight, and then the weight, which is 0 in a long gap. */
static int32_t *l0_decode_gaps8(l0_cursor *cursor, uint32_t count, int32_t *list)
{
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    int32_t last = 0;
    do {
        const int32_t offset = offsets[stream[0]], weight = (int8_t)stream[1];
        offsets += stream[0] + 1;
        stream += 2;
        if (weight) L0_APPEND(offset, weight);
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    return list;
}
