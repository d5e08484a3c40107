#if !defined(L0_DSP) && !defined(L0_M0)
#define L0_PAIR(a, b) ((a) + (b) * (int32_t)0x10000)

/* The two sums in a word stay apart for a run of weights whose sizes add up to less than 256. A hop
 * that starts a run is marked by being far below any other, and one more ends the list. */
#define L0_RUN_MARK 0x40000000
#define L0_LIST_END INT32_MIN

/* Marks the runs of a list, and returns how many it has. */
L0_INLINE uint32_t l0_mark_runs(int32_t *entry, const int32_t *end)
{
    uint32_t runs = 0;
    int32_t room = 0;
    do {
        const int32_t size = entry[1] < 0 ? -entry[1] : entry[1];
        if ((room -= size) <= 0) entry[0] -= L0_RUN_MARK, room = 256 - size, runs++;
    } while ((entry += 2) != end);
    *entry = L0_LIST_END;
    return runs;
}

/* Runs a list over every block. After each run it adds up the high halves of four words, and the
 * whole words, which then give the low halves' sums. The 0x8000 keeps those from borrowing. */
L0_APART void l0_pairs_s8_plain(const l0_job *job, const int32_t *planes)
{
    const uint32_t bias = job->bias;
    const uint32_t start = bias * 0x10001 - 0x8000 * l0_mark_runs(job->list, job->end);
    const int32_t multiplier = job->multiplier, rounding = job->rounding, shift = job->shift;
    const int32_t *blocks;
    int8_t *const output = (int8_t *)job->output;
#ifdef L0_UNUSUAL_ROWS
    uint32_t *totals = job->ending == L0_TOTALS ? (uint32_t *)job->output : 0;
#endif
    for (blocks = job->blocks; *blocks >= 0; blocks += L0_BLOCK_WORDS) {
        const int8_t *at = (const int8_t *)planes + *blocks;
        const int32_t *entry = job->list;
        int32_t hop = *entry;
        uint32_t whole0 = start, whole1 = start, whole2 = start, whole3 = start;
        uint32_t high0 = bias, high1 = bias, high2 = bias, high3 = bias;
        do {
            uint32_t a = 0x8000, b = 0x8000, c = 0x8000, d = 0x8000;
            hop += L0_RUN_MARK;
            do {
                const uint32_t *const x = (const uint32_t *)(const void *)(at += hop);
                const uint32_t weight = (uint32_t)entry[1];
                a += weight * x[0], b += weight * x[1], c += weight * x[2], d += weight * x[3];
                hop = *(entry += 2);
            } while (hop >= -L0_RUN_MARK / 2);
            whole0 += a, high0 += (uint32_t)((int32_t)a >> 16);
            whole1 += b, high1 += (uint32_t)((int32_t)b >> 16);
            whole2 += c, high2 += (uint32_t)((int32_t)c >> 16);
            whole3 += d, high3 += (uint32_t)((int32_t)d >> 16);
        } while (hop != L0_LIST_END);
#define L0_EACH_SUM(take)                                            \
    take(1, high3), take(2, whole3 - (high3 << 16)), take(3, high2), \
    take(4, whole2 - (high2 << 16)), take(5, high1), take(6, whole1 - (high1 << 16)), \
    take(7, high0), take(8, whole0 - (high0 << 16))
#ifdef L0_UNUSUAL_ROWS
#define L0_ADD_TO_TOTAL(lane, sum) *totals++ += (sum)
        if (totals) {
            L0_EACH_SUM(L0_ADD_TO_TOTAL);
            continue;
        }
#endif
#define L0_LANE_OUTPUT(lane, sum) \
    output[blocks[lane]] = l0_quick_requantize((int32_t)(sum), multiplier, rounding, shift)
        L0_EACH_SUM(L0_LANE_OUTPUT);
    }
}
#define L0_PAIRS_S8 l0_pairs_s8_plain
#endif
