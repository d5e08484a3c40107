#if !defined(L0_DSP) && !defined(L0_M0)
/* Adds a list's products to eight totals for each block. */
L0_APART void l0_accumulate(const int32_t *list, const int32_t *end, const int32_t *planes,
                            const int32_t *blocks, uint32_t *totals)
{
    const int32_t *entry;
    int32_t excess = 0;
    for (entry = list; entry != end; entry += 2) excess += 128 * entry[1];
    for (; *blocks >= 0; blocks += L0_BLOCK_WORDS, totals += 8) {
        const int8_t *at = (const int8_t *)planes + *blocks;
        /* The sums of whole words give those of the low pixels, once the high ones' are known. */
        uint32_t whole0 = 0, whole1 = 0, whole2 = 0, whole3 = 0;
        uint32_t high0 = 0, high1 = 0, high2 = 0, high3 = 0;
        for (entry = list; entry != end; entry += 2) {
            const int32_t *const words = (const int32_t *)(const void *)(at += entry[0]);
            const uint32_t weight = (uint32_t)entry[1];
            whole0 += weight * (uint32_t)words[0], high0 += weight * (uint32_t)(words[0] >> 8);
            whole1 += weight * (uint32_t)words[1], high1 += weight * (uint32_t)(words[1] >> 8);
            whole2 += weight * (uint32_t)words[2], high2 += weight * (uint32_t)(words[2] >> 8);
            whole3 += weight * (uint32_t)words[3], high3 += weight * (uint32_t)(words[3] >> 8);
        }
        totals[0] += high3, totals[1] += whole3 - (high3 << 8) - (uint32_t)excess;
        totals[2] += high2, totals[3] += whole2 - (high2 << 8) - (uint32_t)excess;
        totals[4] += high1, totals[5] += whole1 - (high1 << 8) - (uint32_t)excess;
        totals[6] += high0, totals[7] += whole0 - (high0 << 8) - (uint32_t)excess;
    }
}
#endif
