// needs: product
// flash: 135
/* The first two words count the fours of rows and of columns. Each four rows have their biases, a
 * word of each row for every four columns, and their multipliers. A word has the weights of columns
 * 0, 2, 1 and 3, as the DSP instructions unpack them. */
#ifdef L0_DSP
#define l0_product_dense_s16 l0_product_dense_s16_dsp
L0_NAKED void l0_product_dense_s16_dsp(const void *weights __attribute__((unused)),
                                       const int16_t *vector __attribute__((unused)),
                                       int32_t *sums __attribute__((unused)))
{
#define L0_FOUR_WEIGHTS(sum, word)                            \
    "sxtb16 lr, " word "\n sxtb16 " word ", " word ", ror #8\n" \
    "smlad " sum ", lr, r2, " sum "\n smlad " sum ", " word ", r12, " sum "\n"
    __asm__(/* The frame: 0 the vector, 4 the next sums, 8 their end. */
            "push {r4-r11, lr}\n"
            "ldm r0!, {r4, r5}\n"
            "add r3, r2, r4, lsl #4\n"
            "push {r1-r3}\n"
            "add r3, r1, r5, lsl #3\n"
            "0: ldm r0!, {r4-r7}\n"
            "1: ldr r12, [r1, #4]\n ldr r2, [r1], #8\n"
            "ldr r9, [r0, #4]\n ldr r10, [r0, #8]\n ldr r11, [r0, #12]\n ldr r8, [r0], #16\n"
            L0_FOUR_WEIGHTS("r4", "r8") L0_FOUR_WEIGHTS("r5", "r9")
            L0_FOUR_WEIGHTS("r6", "r10") L0_FOUR_WEIGHTS("r7", "r11")
            "cmp r1, r3\n bne 1b\n"
            "ldm sp, {r1, r2, r12}\n"
            "ldm r0!, {r8-r11}\n"
            "smmulr r4, r4, r8\n smmulr r5, r5, r9\n smmulr r6, r6, r10\n smmulr r7, r7, r11\n"
            "stm r2!, {r4-r7}\n"
            "str r2, [sp, #4]\n"
            "cmp r2, r12\n bne 0b\n"
            "pop {r1-r11, pc}\n");
}
#else
L0_APART void l0_product_dense_s16(const void *weights, const int16_t *vector, int32_t *sums)
{
    const uint32_t *words = (const uint32_t *)weights + 2;
    const int32_t *const last = sums + 4 * L0_READ(words[-2]);
    const int16_t *const end = vector + 4 * L0_READ(words[-1]);
    do {
        int32_t a = (int32_t)L0_READ(words[0]), b = (int32_t)L0_READ(words[1]);
        int32_t c = (int32_t)L0_READ(words[2]), d = (int32_t)L0_READ(words[3]);
        const int16_t *x = vector;
#define L0_COLUMN(column, byte)                                                        \
    a += l0_byte(words, byte) * x[column], b += l0_byte(words, byte + 4) * x[column], \
    c += l0_byte(words, byte + 8) * x[column], d += l0_byte(words, byte + 12) * x[column]
        do words += 4, L0_COLUMN(0, 0), L0_COLUMN(1, 2), L0_COLUMN(2, 1), L0_COLUMN(3, 3);
        while ((x += 4) != end);
        sums[0] = l0_scale(a, L0_READ(words[4])), sums[1] = l0_scale(b, L0_READ(words[5]));
        sums[2] = l0_scale(c, L0_READ(words[6])), sums[3] = l0_scale(d, L0_READ(words[7]));
        words += 8;
    } while ((sums += 4) != last);
}
#endif
