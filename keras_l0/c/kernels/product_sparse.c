// needs: product
// flash: 225
/* Skips zeros. Four rows with about as many weights go together, and the first word counts those
 * groups. A group has its biases, a run for each 256 columns, its multipliers, and the numbers of
 * its rows in 16 bits each. A run starts with its number of turns in the upper half of a word. The
 * lower half is how far the vector then moves, in 256s: on to the next run, or back after the last.
 * A turn is a word with a weight of each row, and a word with their columns. */
#ifdef L0_DSP
#define l0_product_sparse_s16 l0_product_sparse_s16_dsp
L0_NAKED void l0_product_sparse_s16_dsp(const void *weights __attribute__((unused)),
                                        const int16_t *vector __attribute__((unused)),
                                        int32_t *sums __attribute__((unused)))
{
#define L0_SPARSE_TURN                                                                  \
    "ldrb r8, [r0, #4]\n ldrb r9, [r0, #5]\n ldrb r10, [r0, #6]\n ldrb r11, [r0, #7]\n" \
    "ldr r12, [r0], #8\n"                                                               \
    "ldrsh r8, [r1, r8, lsl #1]\n ldrsh r9, [r1, r9, lsl #1]\n"                         \
    "ldrsh r10, [r1, r10, lsl #1]\n ldrsh r11, [r1, r11, lsl #1]\n"                     \
    "sxtb16 lr, r12\n sxtb16 r12, r12, ror #8\n"                                        \
    "smlabb r4, r8, lr, r4\n smlabb r5, r9, r12, r5\n"                                  \
    "smlabt r6, r10, lr, r6\n smlabt r7, r11, r12, r7\n"
    __asm__("push {r2, r4-r11, lr}\n"
            "ldr r2, [r0], #4\n"
            "0: ldm r0!, {r4-r7}\n"
            "1: ldr r3, [r0], #4\n"
            "subs r3, r3, #0x10000\n bcc 4f\n"
            "tst r3, #0x10000\n beq 3f\n" /* An odd number of turns starts at the second. */
            "2:" L0_SPARSE_TURN "3:" L0_SPARSE_TURN
            "subs r3, r3, #0x20000\n bcs 2b\n"
            "4: lsls r3, r3, #16\n add r1, r1, r3, asr #7\n"
            "cmp r3, #0x10000\n beq 1b\n"
            "ldm r0!, {r8-r11}\n"
            "smmulr r4, r4, r8\n smmulr r5, r5, r9\n smmulr r6, r6, r10\n smmulr r7, r7, r11\n"
            "ldr r3, [sp]\n"
            "ldrh r9, [r0, #2]\n ldrh r10, [r0, #4]\n ldrh r11, [r0, #6]\n ldrh r8, [r0], #8\n"
            "str r5, [r3, r9, lsl #2]\n str r6, [r3, r10, lsl #2]\n"
            "str r7, [r3, r11, lsl #2]\n str r4, [r3, r8, lsl #2]\n"
            "subs r2, r2, #1\n bne 0b\n"
            "pop {r2, r4-r11, pc}\n");
}
#else
L0_APART void l0_product_sparse_s16(const void *weights, const int16_t *vector, int32_t *sums)
{
    const uint32_t *words = (const uint32_t *)weights;
    uint32_t groups = L0_READ(words[0]);
    words++;
    do {
        int32_t a = (int32_t)L0_READ(words[0]), b = (int32_t)L0_READ(words[1]);
        int32_t c = (int32_t)L0_READ(words[2]), d = (int32_t)L0_READ(words[3]), move;
        words += 4;
        do {
            const uint32_t head = L0_READ(words[0]), *const end = words + 1 + 2 * (head >> 16);
#define L0_TERM(row) (l0_byte(words, row) * vector[(uint8_t)l0_byte(words, row + 4)])
            for (words++; words != end; words += 2)
                a += L0_TERM(0), b += L0_TERM(1), c += L0_TERM(2), d += L0_TERM(3);
            move = (int16_t)head;
            vector += 256 * move;
        } while (move == 1);
        sums[(uint16_t)L0_READ(words[4])] = l0_scale(a, L0_READ(words[0]));
        sums[L0_READ(words[4]) >> 16] = l0_scale(b, L0_READ(words[1]));
        sums[(uint16_t)L0_READ(words[5])] = l0_scale(c, L0_READ(words[2]));
        sums[L0_READ(words[5]) >> 16] = l0_scale(d, L0_READ(words[3]));
        words += 6;
    } while (--groups);
}
#endif
