#if !defined(L0_DSP) && !defined(L0_M0)
/* Runs a list over every block. */
L0_APART void l0_list_s8_plain(const l0_job *job, const int32_t *planes)
{
    const int32_t *const end = job->end, *blocks, *entry;
    const int32_t multiplier = job->multiplier, rounding = job->rounding, shift = job->shift;
    uint32_t start = job->bias, sums[8];
    uint32_t *totals = job->ending == L0_TOTALS ? (uint32_t *)job->output : 0;
    int8_t *const output = (int8_t *)job->output;
    int32_t lane;
    for (entry = job->list; entry != end; entry += 2) start -= 128 * (uint32_t)entry[1];
    for (blocks = job->blocks; *blocks >= 0; blocks += L0_BLOCK_WORDS) {
        const int8_t *at = (const int8_t *)planes + *blocks;
        /* The sums of whole words give those of the low pixels, once the high ones' are known. */
        uint32_t whole0 = start, whole1 = start, whole2 = start, whole3 = start;
        uint32_t high0 = 0, high1 = 0, high2 = 0, high3 = 0;
        for (entry = job->list; entry != end; entry += 2) {
            const int32_t *const words = (const int32_t *)(const void *)(at += entry[0]);
            const uint32_t weight = (uint32_t)entry[1];
            whole0 += weight * (uint32_t)words[0], high0 += weight * (uint32_t)(words[0] >> 8);
            whole1 += weight * (uint32_t)words[1], high1 += weight * (uint32_t)(words[1] >> 8);
            whole2 += weight * (uint32_t)words[2], high2 += weight * (uint32_t)(words[2] >> 8);
            whole3 += weight * (uint32_t)words[3], high3 += weight * (uint32_t)(words[3] >> 8);
        }
        sums[0] = high3 + job->bias, sums[1] = whole3 - (high3 << 8);
        sums[2] = high2 + job->bias, sums[3] = whole2 - (high2 << 8);
        sums[4] = high1 + job->bias, sums[5] = whole1 - (high1 << 8);
        sums[6] = high0 + job->bias, sums[7] = whole0 - (high0 << 8);
        if (totals) {
            for (lane = 0; lane < 8; lane++) *totals++ += sums[lane];
            continue;
        }
        for (lane = 0; lane < 8; lane++) {
            const int32_t sum = (int32_t)sums[lane];
            output[blocks[1 + lane]] =
                l0_saturate((l0_multiply(sum, multiplier) + (sum >> 31) + rounding) >> shift);
        }
    }
}
#define L0_LIST_S8 l0_list_s8_plain
#endif
