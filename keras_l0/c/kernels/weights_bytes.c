// needs: conv_types
/* Weights in whole bytes. A part starts with its head, and two bytes that count its units. The
 * tables have a bias and a multiplier for each output channel, and the cursor counts those. */
L0_INLINE uint32_t l0_byte_head(l0_cursor *cursor, l0_job *job, uint32_t *count)
{
    const uint32_t *const scales = (const uint32_t *)cursor->tables + cursor->at;
    const uint8_t *const stream = cursor->stream;
    const uint32_t head = L0_READ(stream[0]);
    job->bias = L0_READ(scales[0]);
    job->multiplier = (int32_t)L0_READ(scales[1]);
#ifdef L0_UNUSUAL_ROWS
    if (!(head & L0_MORE))
#endif
        cursor->at += 2;
    *count = head == L0_CONSTANT ? 0 : L0_READ(stream[1]) | (uint32_t)L0_READ(stream[2]) << 8;
    cursor->stream = stream + (head == L0_CONSTANT ? 1 : 3);
    return head;
}
