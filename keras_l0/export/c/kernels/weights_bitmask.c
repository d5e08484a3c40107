/* For every eight weights, a byte that marks the non-zero ones, and then those. */
static int32_t *l0_decode_bitmask(l0_cursor *cursor, uint32_t count, int32_t *list)
{
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    int32_t last = 0;
    do {
        uint32_t mask = *stream++;
#ifdef L0_DSP
        for (; mask; mask &= mask - 1) {
            const int32_t offset = offsets[__builtin_ctz(mask)], weight = (int8_t)*stream++;
            L0_APPEND(offset, weight);
        }
#else
        const int32_t *at = offsets;
        for (; mask; mask >>= 1, at++) {
            if (mask & 1) {
                const int32_t offset = *at, weight = (int8_t)*stream++;
                L0_APPEND(offset, weight);
            }
        }
#endif
        offsets += 8;
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    return list;
}
