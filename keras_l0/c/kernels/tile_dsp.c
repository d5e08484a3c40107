#ifdef L0_DSP
/* A word holds two inputs of one pixel. Sixteen multiply-adds take 17 cycles. It needs all 14
 * registers, so it is a whole function.
 *
 * The frame: 0 inputs, 4 entry to the loop, 8 end, 12 twice the zero point plus 1, 16 output,
 * 20 the later pixels. */
L0_NAKED __attribute__((aligned(4))) void l0_tile_s8_dsp( /* ADR needs that alignment. */
    const l0_tile *tile __attribute__((unused)))
{
    __asm__(
        "push {r4-r11, lr}\n"
        "ldm r0, {r0-r7, r12}\n"
        /* The loop is eight pairs long, and is entered so that it ends with the inputs. */
        "negs r1, r1\n"
        "and r1, r1, #7\n"
        "rsb r1, r1, r1, lsl #3\n"
        "adr.w r8, 1f + 1\n"
        "add r1, r8, r1, lsl #3\n"
        "adds r3, r3, r3\n"
        "adds r3, #1\n"
        "push {r0-r7}\n"

        "0: ldrd r0, r4, [r12], #8\n"
        "mov r1, r0\n mov r2, r0\n mov r3, r0\n mov r5, r4\n mov r6, r4\n mov r7, r4\n"
        "ldr lr, [sp]\n"
        "ldr pc, [sp, #4]\n"

        "1:\n"
        ".rept 8\n" /* 56 bytes each */
        "ldr r9, [r12], #4\n"
        "ldr r10, [lr, #12]\n"
        "ldr r11, [lr, #8]\n"
        "sxtb16 r8, r9\n"
        "sxtb16 r9, r9, ror #8\n"
        "smlad r3, r10, r8, r3\n"
        "smlad r7, r10, r9, r7\n"
        "smlad r2, r11, r8, r2\n"
        "smlad r6, r11, r9, r6\n"
        "ldrd r11, r10, [lr], #16\n"
        "smlad r1, r10, r8, r1\n"
        "smlad r5, r10, r9, r5\n"
        "smlad r0, r11, r8, r0\n"
        "smlad r4, r11, r9, r4\n"
        ".endr\n"
        "ldr r8, [sp, #8]\n"
        "cmp lr, r8\n"
        "bne 1b\n"

        /* As `l0_quick_requantize`, with the multiplier in r8 and the shift in r10's low byte. */
#define L0_CHANNEL(sums)                                                  \
    "lsl r11, lr, r10\n asr r11, r11, #1\n"                               \
    ".irp sum, " sums "\n"                                                \
    "add \\sum, \\sum\n add r9, r11, \\sum, asr #31\n"                    \
    "smmlar \\sum, \\sum, r8, r9\n asr \\sum, \\sum, r10\n ssat \\sum, #8, \\sum\n" \
    ".endr\n"
        "ldr r10, [r12, #8]\n"
        "ldr lr, [sp, #12]\n"
        "ldr r8, [r12], #12\n"
        L0_CHANNEL("r0, r1, r2, r3")
        "ldr r8, [r12, #-8]\n"
        "lsr r10, r10, #8\n"
        L0_CHANNEL("r4, r5, r6, r7")

        "ldr r8, [sp, #16]\n ldr r9, [sp, #20]\n ldr r11, [sp, #24]\n ldr lr, [sp, #28]\n"
        "add r9, r8\n add r11, r8\n add lr, r8\n"
        "strb r0, [r8]\n strb r4, [r8, #1]\n"
        "strb r1, [r9]\n strb r5, [r9, #1]\n"
        "strb r2, [r11]\n strb r6, [r11, #1]\n"
        "strb r3, [lr]\n strb r7, [lr, #1]\n"
        "lsrs r10, r10, #8\n"
        "add r8, r10\n"
        "str r8, [sp, #16]\n"
        "bne 0b\n"
        "add sp, #32\n"
        "pop {r4-r11, pc}\n");
}
#define L0_TILE_S8 l0_tile_s8_dsp

#define L0_WIDEN(x, i, j) (int32_t)((uint16_t)(x)[i] | (uint32_t)(x)[j] << 16)
#define L0_WIDEN_TWO(i, j)                                  \
    (to[0] = L0_WIDEN(a, i, j), to[1] = L0_WIDEN(b, i, j), \
     to[2] = L0_WIDEN(c, i, j), to[3] = L0_WIDEN(d, i, j))

L0_INLINE void l0_widen_four_s8_dsp(const int8_t *a, const int8_t *b, const int8_t *c,
                                    const int8_t *d, int32_t *to)
{
    int32_t w, x, y, z, even;
    __builtin_memcpy(&w, a, 4), __builtin_memcpy(&x, b, 4);
    __builtin_memcpy(&y, c, 4), __builtin_memcpy(&z, d, 4);
#define L0_SPREAD(word, at)                                                                \
    "sxtb16 %[even], %[" word "]\n sxtb16 %[" word "], %[" word "], ror #8\n"              \
    "str %[even], [%[to], #" at "]\n str %[" word "], [%[to], #" at " + 16]\n"
    __asm__ volatile(L0_SPREAD("w", "0") L0_SPREAD("x", "4")
                     L0_SPREAD("y", "8") L0_SPREAD("z", "12")
                     : [w] "+r"(w), [x] "+r"(x), [y] "+r"(y), [z] "+r"(z), [even] "=&r"(even)
                     : [to] "r"(to)
                     : "memory");
}
#define L0_WIDEN_FOUR_S8 l0_widen_four_s8_dsp
#endif
