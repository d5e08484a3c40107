// needs: weights_bytes
// flash: 140
/* A byte that counts the zeros before a weight, and then the weight, which is 0 in a long gap. */
static uint32_t l0_decode_gaps8(l0_cursor *cursor, l0_job *job)
{
    uint32_t count;
    const uint32_t head = l0_byte_head(cursor, job, &count);
    const uint8_t *stream = cursor->stream;
    const int32_t *offsets = cursor->offsets;
    const int32_t scale = job->scale;
    int32_t *list = job->list, last = 0;
    if (head == L0_CONSTANT) return head;
    do {
        const int32_t offset = offsets[L0_READ(stream[0])], weight = (int8_t)L0_READ(stream[1]);
        offsets += L0_READ(stream[0]) + 1;
        stream += 2;
        if (weight) L0_APPEND(offset, weight);
    } while (--count);
    cursor->stream = stream;
    cursor->offsets = offsets;
    job->end = list;
    return head;
}
