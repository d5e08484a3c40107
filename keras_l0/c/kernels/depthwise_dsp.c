#if defined(L0_DSP) && defined(__ARM_FEATURE_UNALIGNED)
/* It needs all 14 registers, so it is a whole function.
 *
 * The frame: 0 taps, 4 twice the zero point plus 1, 8 the output less `at`, 12 pixels left,
 * 16 stride, 20 channels, 24 weights, 28 `at` of the pixel's last four channels. */
L0_NAKED void l0_pixels_s8_dsp(const l0_pixels *pixels __attribute__((unused)))
{
    __asm__(
        "push {r4-r11, lr}\n"
        "ldm r0, {r0-r6, lr}\n"
        "adds r1, r1, r1\n"
        "adds r1, #1\n"
        "subs r7, r5, #4\n"
        "push {r0-r7}\n"
        "mov r4, r6\n"
        "movs r5, #0\n"

        "0: ldr r6, [sp]\n"
        "ldm r4!, {r0-r3, r9}\n"
        "ldr r7, [r6], #4\n"
        "sxtb16 r11, r9\n sxtb16 r9, r9, ror #8\n"
        "ldr r7, [r7, r5]\n"
        "sxtb16 r8, r7\n sxtb16 r7, r7, ror #8\n"
        "smlabb r0, r8, r11, r0\n smlabb r1, r7, r9, r1\n"
        "smlatt r2, r8, r11, r2\n smlatt r3, r7, r9, r3\n"

        "1:\n"
        ".rept 2\n"
        "ldrd r7, r8, [r6], #8\n"
        "ldrd r9, r10, [r4], #8\n"
        "ldr r7, [r7, r5]\n"
        "ldr r8, [r8, r5]\n"
        "pkhbt r11, r7, r8, lsl #16\n"
        "pkhtb r12, r8, r7, asr #16\n"
        "sxtb16 r7, r11\n sxtb16 r8, r9\n smlad r0, r7, r8, r0\n"
        "sxtb16 r7, r11, ror #8\n sxtb16 r8, r9, ror #8\n smlad r1, r7, r8, r1\n"
        "sxtb16 r7, r12\n sxtb16 r8, r10\n smlad r2, r7, r8, r2\n"
        "sxtb16 r7, r12, ror #8\n sxtb16 r8, r10, ror #8\n smlad r3, r7, r8, r3\n"
        ".endr\n"
        "cmp r6, lr\n"
        "bne 1b\n"

        /* As `l0_quick_requantize`, with the shift in r11's low byte. */
#define L0_FOURTH(sum, m)                                                 \
    "lsl r7, r12, r11\n asrs r7, r7, #1\n"                                \
    "add " sum ", " sum "\n add r7, r7, " sum ", asr #31\n"               \
    "smmlar " sum ", " sum ", " m ", r7\n asr " sum ", " sum ", r11\n"    \
    "ssat " sum ", #8, " sum "\n"
        "ldm r4!, {r6, r8-r11}\n"
        "ldr r12, [sp, #4]\n"
        L0_FOURTH("r0", "r6") "lsr r11, r11, #8\n"
        L0_FOURTH("r1", "r8") "lsr r11, r11, #8\n"
        L0_FOURTH("r2", "r9") "lsr r11, r11, #8\n"
        L0_FOURTH("r3", "r10")
        "ldr r7, [sp, #8]\n"
        "ldr r6, [sp, #28]\n"
        "add r7, r5\n"
        "adds r5, #4\n"
        "strb r0, [r7]\n strb r1, [r7, #1]\n strb r2, [r7, #2]\n strb r3, [r7, #3]\n"
        "cmp r5, r6\n"
        "ble 0b\n"
        "subs r7, r5, r6\n"
        "mov r5, r6\n"
        "cmp r7, #4\n"
        "bne 0b\n"

        "add r7, sp, #8\n"
        "ldm r7, {r0-r4}\n"
        "add r6, r2\n" /* the next pixel's last four channels, */
        "subs r5, r6, r3\n adds r5, #4\n" /* and its first */
        "subs r0, r0, r2\n add r0, r3\n"
        "subs r1, #1\n"
        "strd r0, r1, [sp, #8]\n"
        "str r6, [sp, #28]\n"
        "bne 0b\n"
        "add sp, #32\n"
        "pop {r4-r11, pc}\n");
}
#define L0_PIXELS_S8 l0_pixels_s8_dsp
#endif
