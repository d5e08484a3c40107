/* A byte with two gaps of four bits, and then their weights. A gap counts the zeros before its
 * weight, except that 15 skips that many and has no weight. */
static int32_t *l0_decode_gaps4(l0_cursor *cursor, uint32_t count, int32_t *list)
{
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    int32_t last = 0;
    do {
        const uint32_t first = *stream & 15, second = *stream >> 4;
        stream++;
        offsets += first;
        if (first != 15) {
            const int32_t offset = *offsets++, weight = (int8_t)*stream++;
            L0_APPEND(offset, weight);
        }
        if (second != 15) {
            const int32_t offset = offsets[second], weight = (int8_t)*stream++;
            L0_APPEND(offset, weight);
            offsets++;
        }
        offsets += second;
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    return list;
}
