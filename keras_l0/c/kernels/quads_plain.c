#ifndef L0_DSP
L0_APART void l0_quads_s8_plain(const l0_job *job, const int32_t *planes)
{
    const int32_t multiplier = job->multiplier, rounding = job->rounding, shift = job->shift;
    const int32_t run = 2 * job->run;
    const int32_t *first = job->end, *blocks = job->blocks;
    int8_t *const output = (int8_t *)job->output;
    uint32_t sums[8 * L0_MOST_RUNS], bias = job->bias - 0x8000;
    for (; first - job->list > run; first -= run) bias -= 0x8000;
    while (*blocks >= 0) {
        const int8_t *at = (const int8_t *)planes + *blocks++;
        const int32_t *entry = job->list, *stop = first;
        uint32_t *sum = sums, *word;
        for (;; stop += run) {
#ifdef L0_M0
            at = l0_quad_run_s8_m0(entry, at, stop, sum), entry = stop;
#else
            uint32_t all0 = 0x80808000u, all1 = all0, all2 = all0, all3 = all0;
            uint32_t odd0 = 0x80008000u, odd1 = odd0, odd2 = odd0, odd3 = odd0;
            do {
                const uint32_t *const x = (const uint32_t *)(const void *)(at += entry[0]);
                const uint32_t weight = (uint32_t)entry[1];
#define L0_FOUR_LANES(all, odd, four) (all += weight * four, odd += weight * (four >> 8 & 0xFF00FF))
                L0_FOUR_LANES(all0, odd0, x[0]), L0_FOUR_LANES(all1, odd1, x[1]);
                L0_FOUR_LANES(all2, odd2, x[2]), L0_FOUR_LANES(all3, odd3, x[3]);
            } while ((entry += 2) != stop);
            sum[0] = all3, sum[1] = odd3, sum[2] = all2, sum[3] = odd2;
            sum[4] = all1, sum[5] = odd1, sum[6] = all0, sum[7] = odd0;
#endif
            if (stop == job->end) break;
            sum += 8;
        }
        for (word = sums; word != sums + 8; word += 2, sum += 2, blocks += 4) {
            uint32_t a = bias, b = bias, c = bias, d = bias;
            const uint32_t *two = word;
            for (;; two += 8) {
                const uint32_t odd = two[1], even = two[0] - (odd << 8);
                a += even & 0xFFFF, b += odd & 0xFFFF, c += even >> 16, d += odd >> 16;
                if (two == sum) break;
            }
#define L0_QUAD_OUTPUT(lane, total) \
    output[blocks[lane]] = l0_quick_requantize((int32_t)(total), multiplier, rounding, shift)
            L0_QUAD_OUTPUT(0, d), L0_QUAD_OUTPUT(1, c), L0_QUAD_OUTPUT(2, b), L0_QUAD_OUTPUT(3, a);
        }
    }
}
#define L0_QUADS_S8 l0_quads_s8_plain
#endif
