// needs: output_m0
#ifdef L0_M0
/* The low pixel is positive, so that it borrows from the high one just when the weight is not. */
#define L0_PAIR(a, b) ((a) + 129 + (b) * 0x10000)

/* Runs a list over every block: 21 instructions for a weight and eight pixels. For each of four
 * words it keeps the sum of the products, and the sum of their high halves, which start from
 * `whole` and from the job's bias. The list's first hop includes the planes' address.
 *
 * The frame: 0 list, 4 end, 8 ending, 12 bias, 16 multiplier, 20 rounding, 24 shift, 28 next block,
 * 32 output, 36 whole. A block's eight sums are pushed below it. */
L0_NAKED void l0_pair_blocks_s8_m0(const l0_job *job __attribute__((unused)),
                         uint32_t whole __attribute__((unused)))
{
    __asm__(
        ".syntax unified\n"
        "push {r4-r7, lr}\n"
        "mov r4, r8\n mov r5, r9\n mov r6, r10\n mov r7, r11\n"
        "push {r1, r4-r7}\n"
        "ldr r1, [r0, #32]\n"
        "push {r1}\n"
        "ldm r0, {r0-r7}\n"
        "push {r0-r7}\n"
        "movs r6, r7\n"

        "0: ldm r6!, {r1}\n"
        "cmp r1, #0\n"
        "bge 5f\n"
        "b 7f\n"
        "5: str r6, [sp, #28]\n"
        "ldr r0, [sp, #0]\n"
        "ldr r5, [sp, #4]\n"
        "ldr r6, [sp, #12]\n"
        "ldr r7, [sp, #36]\n"
        "mov r8, r6\n mov r9, r7\n mov r10, r6\n mov r11, r7\n mov r12, r6\n mov lr, r7\n"

        /* The loop is two weights long, and is entered so that it ends with the list. */
#define L0_ENTRY                                                           \
    "ldm r0!, {r2, r3}\n"                                                  \
    "adds r1, r1, r2\n"                                                    \
    "ldm r1!, {r2, r4}\n"                                                  \
    "muls r2, r3, r2\n add r7, r2\n asrs r2, r2, #16\n add r6, r2\n"       \
    "muls r4, r3, r4\n add r9, r4\n asrs r4, r4, #16\n add r8, r4\n"       \
    "ldm r1!, {r2, r4}\n"                                                  \
    "muls r2, r3, r2\n add r11, r2\n asrs r2, r2, #16\n add r10, r2\n"     \
    "muls r4, r3, r4\n add lr, r4\n asrs r4, r4, #16\n add r12, r4\n"
        "subs r2, r5, r0\n lsrs r2, r2, #4\n"
        "bcs 4f\n"
        "1: " L0_ENTRY
        "4: " L0_ENTRY
        "cmp r0, r5\n"
        "bne 1b\n"

        /* A low pixel's sum is what the high one's leaves of the whole. */
        "mov r4, r8\n mov r5, r9\n mov r2, r10\n mov r3, r11\n"
        "lsls r0, r6, #16\n subs r7, r7, r0\n"
        "lsls r0, r4, #16\n subs r5, r5, r0\n"
        "lsls r0, r2, #16\n subs r3, r3, r0\n"
        "push {r2-r7}\n"
        "mov r0, r12\n mov r1, lr\n"
        "lsls r2, r0, #16\n subs r1, r1, r2\n"
        "push {r0, r1}\n"
        "add r0, sp, #40\n"
        "ldm r0, {r0-r4, r6, r7}\n"
        "movs r1, #32\n mov r11, r6\n add r11, r1\n"
        "cmp r0, #2\n"
        "beq 8f\n"
        "mov r9, r3\n mov r10, r4\n"
        "uxth r4, r2\n lsrs r5, r2, #16\n"
        "lsls r1, r1, #10\n mov r8, r1\n"

        "2: " L0_M0_OUTPUT("r8")
        "cmp r6, r11\n"
        "bne 2b\n"
        "b 0b\n"

        "7: add sp, #40\n"
        "pop {r4-r7}\n"
        "mov r8, r4\n mov r9, r5\n mov r10, r6\n mov r11, r7\n"
        "pop {r4-r7, pc}\n"

        /* The sums are added to eight totals. */
        "8: pop {r0}\n"
        "ldr r1, [r7]\n"
        "adds r0, r0, r1\n"
        "stm r7!, {r0}\n"
        "adds r6, #4\n"
        "cmp r6, r11\n"
        "bne 8b\n"
        "str r7, [sp, #32]\n"
        "b 0b\n");
}

L0_INLINE void l0_pairs_s8_m0(l0_job *job, const int32_t *planes)
{
    const uint32_t bias = job->bias;
    const int32_t *entry = job->list;
    uint32_t borrows = 0, excess = 0;
    do borrows += (uint32_t)entry[1] >> 31, excess += (uint32_t)entry[1];
    while ((entry += 2) != job->end);
    job->list[0] += (int32_t)(uintptr_t)planes;
    job->bias = bias + borrows;
    l0_pair_blocks_s8_m0(job, bias + (bias << 16) - 129 * excess);
}
#define L0_PAIRS_S8 l0_pairs_s8_m0
#endif
