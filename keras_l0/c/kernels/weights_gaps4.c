// needs: weights_bytes
// flash: 200
/* A byte with two gaps of four bits, and then their weights. A gap counts the zeros before its
 * weight, except that 15 skips that many and has no weight. */
static uint32_t l0_decode_gaps4(l0_cursor *cursor, l0_job *job)
{
    uint32_t count;
    const uint32_t head = l0_byte_head(cursor, job, &count);
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    const int32_t scale = job->scale;
    int32_t *list = job->list, last = 0;
    if (head == L0_CONSTANT) return head;
    do {
        const uint32_t first = L0_READ(*stream) & 15, second = L0_READ(*stream) >> 4;
        stream++;
        offsets += first;
        if (first != 15) {
            const int32_t offset = *offsets++, weight = (int8_t)L0_READ(*stream++);
            L0_APPEND(offset, weight);
        }
        if (second != 15) {
            const int32_t offset = offsets[second], weight = (int8_t)L0_READ(*stream++);
            L0_APPEND(offset, weight);
            offsets++;
        }
        offsets += second;
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    job->end = list;
    return head;
}
