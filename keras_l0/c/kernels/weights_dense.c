// needs: weights_bytes
// flash: 215
/* A byte for each weight. The few zeros among them stay in the list. */
static uint32_t l0_decode_dense(l0_cursor *cursor, l0_job *job)
{
    uint32_t count;
    const uint32_t head = l0_byte_head(cursor, job, &count);
    const int8_t *values = (const int8_t *)cursor->stream;
    const int32_t *offsets = cursor->offsets, *const end = offsets + count;
    const int32_t scale = job->scale;
    int32_t *list = job->list, last = 0, offset;
    if (head == L0_CONSTANT) return head;
    cursor->stream += count;
    cursor->offsets = end;
    for (count &= 3; count; count--) offset = *offsets++, L0_APPEND(offset, L0_READ(*values++));
#ifdef L0_DSP
    if (offsets != end) {
        int32_t next, hop, weight;
        /* Two weights at a time, with `last` and `next` taking turns as the last offset. */
#define L0_TWO(before, after)                                                         \
    "ldrd %[offset], %[" after "], [%[offsets]], #8\n"                                \
    "ldrsb %[weight], [%[values]], #1\n mul %[weight], %[scale]\n"                    \
    "sub %[hop], %[offset], %[" before "]\n strd %[hop], %[weight], [%[list]], #8\n" \
    "ldrsb %[weight], [%[values]], #1\n mul %[weight], %[scale]\n"                    \
    "sub %[hop], %[" after "], %[offset]\n strd %[hop], %[weight], [%[list]], #8\n"
        __asm__ volatile("1:" L0_TWO("last", "next") L0_TWO("next", "last")
                "cmp %[offsets], %[end]\n"
                "bne 1b\n"
                : [offsets] "+&r"(offsets), [values] "+&r"(values), [list] "+&r"(list),
                  [last] "+&r"(last), [offset] "=&r"(offset), [next] "=&r"(next),
                  [hop] "=&r"(hop), [weight] "=&r"(weight)
                : [end] "r"(end), [scale] "r"(scale)
                : "cc", "memory");
    }
#else
    while (offsets != end) offset = *offsets++, L0_APPEND(offset, L0_READ(*values++));
#endif
    job->end = list;
    return head;
}
