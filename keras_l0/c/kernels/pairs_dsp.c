// flash: 620
#ifdef L0_DSP
/* With weights times 512, the product's two sums part at bit 32. */
#define L0_PAIR(a, b) ((a) + (b) * 0x800000)

/* Runs a list over every block: 14 cycles for a weight and eight pixels. The list's first hop
 * includes the planes' address. It needs all 14 registers, so it is a whole function.
 *
 * The frame: 0 the sums' start, 32 list, 36 first hop, 40 entry to the loop, 44 bias,
 * 48 multiplier, 52 rounding, 56 shift, 60 next block, 64 address of the ending, 68 output. */
L0_NAKED __attribute__((aligned(4))) void l0_pair_blocks_s8_dsp( /* as ADR needs */
    const l0_job *job __attribute__((unused)))
{
    __asm__(
        "push {r4-r11, lr}\n"
        "ldm r0, {r0-r6, r12, lr}\n"
        "adr.w r7, 4f + 1\n"
        "cbz r2, 0f\n"
        "adr.w r7, 3f + 1\n"
#ifdef L0_UNUSUAL_ROWS
        "cmp r2, #1\n"
        "beq 0f\n"
        "adr.w r7, 8f + 1\n"
#endif
        "0: push {r7, lr}\n"
        /* The loop is eight weights long, and is entered so that it ends with the list. */
        "subs r2, r0, r1\n"
        "ubfx r2, r2, #3, #3\n"
        "movs r7, #30\n"
        "muls r2, r7, r2\n"
        "adr.w r7, 1f + 1\n"
        "add r2, r7\n"
        /* No hop is odd, so a hop of 1 marks the end. */
        "movs r7, #1\n"
        "str r7, [r1]\n"
        "ldr r1, [r0], #4\n"
        "push {r0-r6, r12}\n"
        "mov r0, #0x80000000\n"
        "mov r1, #0x400000\n"
        "mov r2, r0\n"
        "mov r3, r1\n"
        "push {r0-r3}\n"
        "push {r0-r3}\n"
        "b 6f\n"

        "1:\n"
        ".rept 8\n" /* 30 bytes each. No load comes straight after what gives its address. */
        "ldrd r10, r12, [r11], #8\n"
        "ldrd r8, r9, [lr]\n"
        "smlal r0, r1, r8, r10\n"
        "smlal r2, r3, r9, r10\n"
        "ldrd r8, r9, [lr, #8]\n"
        "add lr, r12\n"
        "smlal r4, r5, r8, r10\n"
        "smlal r6, r7, r9, r10\n"
        ".endr\n"
        "cmp r12, #1\n"
        "bne 1b\n"
        "add lr, sp, #44\n"
        "ldm lr, {r8-r12, pc}\n"

        /* Negative halves round away from zero. */
        "3:\n"
        ".irp sum, r0, r2, r4, r6\n"
        "add \\sum, r8, \\sum, lsr #8\n"
        ".endr\n"
        ".irp sum, r1, r3, r5, r7\n"
        "add \\sum, r8, \\sum, lsl #1\n"
        ".endr\n"
        ".irp sum, r0, r1, r2, r3, r4, r5, r6, r7\n"
        "add lr, r10, \\sum, asr #31\n"
        "smmlar \\sum, \\sum, r9, lr\n"
        ".endr\n"
        "b 5f\n"

        /* Negative results get clamped, however they round. */
        "4:\n"
        ".irp sum, r0, r2, r4, r6\n"
        "add \\sum, r8, \\sum, lsr #8\n"
        "smmlar \\sum, \\sum, r9, r10\n"
        ".endr\n"
        ".irp sum, r1, r3, r5, r7\n"
        "add \\sum, r8, \\sum, lsl #1\n"
        "smmlar \\sum, \\sum, r9, r10\n"
        ".endr\n"

        "5:\n"
        ".irp sum, r0, r1, r2, r3, r4, r5, r6, r7\n"
        "asr \\sum, \\sum, r11\n"
        "ssat \\sum, #8, \\sum\n"
        ".endr\n"
        "ldr lr, [sp, #68]\n"
        "ldm r12!, {r8-r11}\n"
        "strb r7, [lr, r8]\n"
        "strb r6, [lr, r9]\n"
        "strb r5, [lr, r10]\n"
        "strb r4, [lr, r11]\n"
        "ldm r12!, {r8-r11}\n"
        "strb r3, [lr, r8]\n"
        "strb r2, [lr, r9]\n"
        "strb r1, [lr, r10]\n"
        "strb r0, [lr, r11]\n"

        "6: ldr lr, [r12], #4\n"
        "ldr r8, [sp, #36]\n"
        "str r12, [sp, #60]\n"
        "cmp lr, #0\n"
        "blt 7f\n"
        "add lr, r8\n"
        "ldm sp, {r0-r7, r11, r12, pc}\n"
        "7: add sp, #72\n"
        "pop {r4-r11, pc}\n"

#ifdef L0_UNUSUAL_ROWS
        /* The sums are added to eight totals. */
        "8: ldr lr, [sp, #68]\n"
        ".irp sum, r0, r2, r4, r6\n"
        "lsrs \\sum, \\sum, #9\n"
        ".endr\n"
        ".irp sum, r7, r6, r5, r4, r3, r2, r1, r0\n"
        "ldr r8, [lr]\n"
        "add r8, \\sum\n"
        "sub r8, r8, #0x400000\n"
        "str r8, [lr], #4\n"
        ".endr\n"
        "str lr, [sp, #68]\n"
        "add r12, r12, #32\n"
        "b 6b\n"
#endif
    );
}

L0_INLINE void l0_pairs_s8_dsp(l0_job *job, const int32_t *planes)
{
    job->list[0] += (int32_t)(uintptr_t)planes;
    job->bias = 2 * job->bias - 0x800000; /* Sums get doubled, and each starts from 2^22. */
    l0_pair_blocks_s8_dsp(job);
}
#define L0_PAIRS_S8 l0_pairs_s8_dsp
#endif
