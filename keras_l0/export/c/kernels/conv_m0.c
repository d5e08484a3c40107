#ifdef L0_M0
/* For each of four words, the sum of its products and the sum of their high halves. */
static __attribute__((naked, noinline)) void l0_run_block(
    const int32_t *list __attribute__((unused)), const int8_t *words __attribute__((unused)),
    const int32_t *end __attribute__((unused)), uint32_t *sums __attribute__((unused)))
{
    __asm__(
        ".syntax unified\n"
        "push {r4-r7, lr}\n"
        "mov r4, r8\n"
        "mov r5, r9\n"
        "mov r6, r10\n"
        "mov r7, r11\n"
        "push {r3-r7}\n"
        "movs r5, r2\n"
        "movs r6, #0\n"
        ".irp sum, r7, r8, r9, r10, r11, r12, lr\n"
        "mov \\sum, r6\n"
        ".endr\n"
        "1: ldm r0!, {r2, r3}\n"
        "adds r1, r1, r2\n"
        "ldm r1!, {r2, r4}\n"
        "muls r2, r3, r2\n add r6, r2\n asrs r2, r2, #16\n add r7, r2\n"
        "muls r4, r3, r4\n add r8, r4\n asrs r4, r4, #16\n add r9, r4\n"
        "ldm r1!, {r2, r4}\n"
        "muls r2, r3, r2\n add r10, r2\n asrs r2, r2, #16\n add r11, r2\n"
        "muls r4, r3, r4\n add r12, r4\n asrs r4, r4, #16\n add lr, r4\n"
        "cmp r0, r5\n"
        "bne 1b\n"
        "pop {r0}\n"
        "stm r0!, {r6, r7}\n"
        "mov r1, r8\n"
        "mov r2, r9\n"
        "mov r3, r10\n"
        "mov r4, r11\n"
        "mov r5, r12\n"
        "mov r6, lr\n"
        "stm r0!, {r1-r6}\n"
        "pop {r4-r7}\n"
        "mov r8, r4\n"
        "mov r9, r5\n"
        "mov r10, r6\n"
        "mov r11, r7\n"
        "pop {r4-r7, pc}\n");
}

L0_APART void l0_accumulate(int32_t *list, const int32_t *end, const int32_t *planes,
                            const int32_t *blocks, uint32_t *totals)
{
    uint32_t sums[8], borrows = 0, excess = 0;
    int32_t *entry;
    for (entry = list; entry != end; entry += 2) {
        entry[0] -= 16; /* The loads move on by a block. */
        borrows += (uint32_t)entry[1] >> 31;
        excess += (uint32_t)entry[1];
    }
    list[0] += 16;
    excess *= 129;
    for (; *blocks >= 0; blocks += L0_BLOCK_WORDS, totals += 8) {
        l0_run_block(list, (const int8_t *)planes + *blocks, end, sums);
#define L0_PART(word)                                               \
    totals[6 - word] += sums[word + 1] + borrows;                   \
    totals[7 - word] += sums[word] - ((sums[word + 1] + borrows) << 16) - excess
        L0_PART(0);
        L0_PART(2);
        L0_PART(4);
        L0_PART(6);
    }
}
#endif
