// needs: weights_bytes
// flash: 165
/* For every eight weights, a byte that marks the non-zero ones, and then those. */
static uint32_t l0_decode_bitmask(l0_cursor *cursor, l0_job *job)
{
    uint32_t count;
    const uint32_t head = l0_byte_head(cursor, job, &count);
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    const int32_t scale = job->scale;
    int32_t *list = job->list, last = 0;
    if (head == L0_CONSTANT) return head;
    do {
        uint32_t mask = L0_READ(*stream++);
#ifdef L0_DSP
        for (; mask; mask &= mask - 1) {
            const int32_t offset = offsets[__builtin_ctz(mask)], weight = (int8_t)*stream++;
            L0_APPEND(offset, weight);
        }
#else
        const int32_t *at = offsets;
        for (; mask; mask >>= 1, at++) {
            if (mask & 1) {
                const int32_t offset = *at, weight = (int8_t)L0_READ(*stream++);
                L0_APPEND(offset, weight);
            }
        }
#endif
        offsets += 8;
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    job->end = list;
    return head;
}
