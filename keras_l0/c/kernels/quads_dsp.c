// flash: 665
#ifdef L0_DSP
/* Runs a list over every block: 22 cycles for a weight and sixteen pixels. The hop after a run has
 * its lowest bit set, and the one after the list is 3. It needs all 14 registers, so it is a whole
 * function.
 *
 * The frame: 0 list, 4 first hop, 8 entry to the loop, 12 bias, 16 multiplier, 20 rounding,
 * 24 shift, with the number of earlier runs above it, 28 next block, 32 output, 36 where the next
 * run's sums go, 40 the earlier runs' sums. */
L0_NAKED __attribute__((aligned(4))) void l0_quad_blocks_s8_dsp( /* as ADR needs */
    const l0_job *job __attribute__((unused)))
{
    __asm__(
        "push {r4-r11, lr}\n"
        "sub sp, #164\n"
        "ldm r0, {r0-r6, r12, lr}\n"
        /* The loop is four weights long, and is entered so that it ends with the list. */
        "subs r2, r0, r1\n"
        "ubfx r2, r2, #3, #2\n"
        "rsb r2, r2, r2, lsl #5\n"
        "adr.w r7, 1f + 1\n"
        "add r2, r7, r2, lsl #1\n"
        "ldr r1, [r0], #4\n"
        "push {r0-r6, r12, lr}\n"
        "b 6f\n"

        "1:\n"
        ".rept 4\n" /* 62 bytes each */
        "ldrd r10, r12, [r11], #8\n"
        "ldrd r8, r9, [lr]\n"
        "mla r6, r8, r10, r6\n uxtb16 r8, r8, ror #8\n mla r7, r8, r10, r7\n"
        "mla r4, r9, r10, r4\n uxtb16 r9, r9, ror #8\n mla r5, r9, r10, r5\n"
        "ldrd r8, r9, [lr, #8]\n"
        "add lr, r12\n"
        "mla r2, r8, r10, r2\n uxtb16 r8, r8, ror #8\n mla r3, r8, r10, r3\n"
        "mla r0, r9, r10, r0\n uxtb16 r9, r9, ror #8\n mla r1, r9, r10, r1\n"
        ".endr\n"
        "lsls r12, r12, #31\n"
        "beq 1b\n"
        "bcc 8f\n"

        /* A word's four outputs in each turn. The shift's top bits count the turns. */
        "add lr, sp, #12\n"
        "push {r0-r7}\n"
        "ldm lr, {r8-r12, lr}\n"
        "2: pop {r4, r5}\n"
        "sub r4, r4, r5, lsl #8\n"
        "uxtah r0, r8, r4\n uxtah r1, r8, r5\n add r2, r8, r4, lsr #16\n add r3, r8, r5, lsr #16\n"
        "ands r7, r11, #0xF00\n"
        "bne 9f\n"
        "3:\n"
        ".irp sum, r0, r1, r2, r3\n"
        "add \\sum, \\sum\n"
        "add r4, r10, \\sum, asr #31\n"
        "smmlar \\sum, \\sum, r9, r4\n"
        "asr \\sum, \\sum, r11\n"
        "ssat \\sum, #8, \\sum\n"
        ".endr\n"
        "ldm r12!, {r4-r7}\n"
        "adds r11, r11, #0x40000000\n"
        "strb r3, [lr, r4]\n strb r2, [lr, r5]\n strb r1, [lr, r6]\n strb r0, [lr, r7]\n"
        "bcc 2b\n"

        "6: ldr lr, [r12], #4\n"
        "ldr r11, [sp]\n"
        "ldr r8, [sp, #4]\n"
        "ldr r9, [sp, #8]\n"
        "add r10, sp, #40\n"
        "str r12, [sp, #28]\n"
        "cmp lr, #0\n"
        "blt 5f\n"
        "add lr, r8\n"
        "7: str r10, [sp, #36]\n"
        "mov r1, #0x80008000\n"
        "orr r0, r1, #0x800000\n"
        "mov r2, r0\n mov r3, r1\n mov r4, r0\n mov r5, r1\n mov r6, r0\n mov r7, r1\n"
        "bx r9\n"
        "5: add sp, #200\n"
        "pop {r4-r11, pc}\n"

        /* A run's sums are put aside, */
        "8: ldr r10, [sp, #36]\n"
        "sub lr, lr, #1\n"
        "stm r10!, {r0-r7}\n"
        "adr.w r9, 1b + 1\n"
        "b 7b\n"

        /* and are added in the end. They keep their distance from the stack's top. */
        "9: add r6, sp, #64\n"
        "4: ldrd r4, r5, [r6], #32\n"
        "sub r4, r4, r5, lsl #8\n"
        "uxtah r0, r0, r4\n uxtah r1, r1, r5\n add r2, r2, r4, lsr #16\n add r3, r3, r5, lsr #16\n"
        "subs r7, #0x100\n"
        "bne 4b\n"
        "b 3b\n");
}

L0_INLINE void l0_quads_s8_dsp(l0_job *job, const int32_t *planes)
{
    int32_t *end = job->end;
    *end = 3;
    job->bias -= 0x8000;
    while (end - job->list > 2 * job->run)
        end -= 2 * job->run, *end |= 1, job->bias -= 0x8000, job->shift += 0x100;
    job->list[0] += (int32_t)(uintptr_t)planes;
    l0_quad_blocks_s8_dsp(job);
}
#define L0_QUADS_S8 l0_quads_s8_dsp

#ifdef __ARM_FEATURE_UNALIGNED
/* Stages `count` channels of four pixels, four channels at a time. */
L0_NAKED void l0_transpose_s8_dsp(const int8_t *const *pixels __attribute__((unused)),
                                  int32_t count __attribute__((unused)),
                                  uint32_t *to __attribute__((unused)),
                                  int32_t apart __attribute__((unused)))
{
    __asm__(
        "push {r4-r10, lr}\n"
        "ldm r0, {r8-r10, r12}\n"
        "add lr, r8, r1\n"
        "lsls r3, r3, #2\n"
        "mov r0, #0x00FF00FF\n"
        "uadd8 r0, r0, r0\n" /* From here on, SEL takes the even bytes of its first operand. */
        "1: ldr r4, [r8], #4\n ldr r5, [r9], #4\n ldr r6, [r10], #4\n ldr r7, [r12], #4\n"
        "pkhbt r0, r4, r6, lsl #16\n pkhtb r6, r6, r4, asr #16\n"
        "pkhbt r1, r5, r7, lsl #16\n pkhtb r7, r7, r5, asr #16\n"
#define L0_TWO_PLANES(even, odd)                                       \
    "lsls r4, " odd ", #8\n lsrs r5, " even ", #8\n"                   \
    "sel r4, " even ", r4\n sel r5, r5, " odd "\n"                     \
    "eor r4, r4, #0x80808080\n eor r5, r5, #0x80808080\n"              \
    "str r4, [r2]\n str r5, [r2, r3]\n add r2, r2, r3, lsl #1\n"
        L0_TWO_PLANES("r0", "r1") L0_TWO_PLANES("r6", "r7")
        "cmp r8, lr\n"
        "bne 1b\n"
        "pop {r4-r10, pc}\n");
}
#endif
#endif
