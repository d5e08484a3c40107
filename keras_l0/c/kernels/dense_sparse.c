// needs: rescale
// flash: 195
/* A dense layer that skips zeros. Each output has a bias, a multiplier, a word with its shift and
 * its number of pairs, and those pairs of words: four hops through the input, and four weights. */
L0_APART void l0_dense_sparse_s8(const uint32_t *words, const int8_t *input, int8_t *output,
                                 int32_t outputs, int32_t zero)
{
    const int8_t *const last = output + outputs;
    do {
        const uint32_t *const head = words;
        uint32_t sum = L0_READ(head[0]), pairs = L0_READ(head[2]) >> 8;
        const int8_t *x = input;
        words += 3;
#ifdef L0_DSP
        {
            uint32_t hops, odd, even, a, b, c;
            /* The four addresses come first, so that the loads can overlap. */
            __asm__("1: ldrd %[hops], %[odd], [%[words]], #8\n"
                    "uxtab %[a], %[x], %[hops]\n"
                    "uxtab %[b], %[a], %[hops], ror #8\n"
                    "uxtab %[c], %[b], %[hops], ror #16\n"
                    "uxtab %[x], %[c], %[hops], ror #24\n"
                    "sxtb16 %[even], %[odd]\n"
                    "sxtb16 %[odd], %[odd], ror #8\n"
                    "ldrsb %[a], [%[a]]\n"
                    "ldrsb %[b], [%[b]]\n"
                    "ldrsb %[c], [%[c]]\n"
                    "ldrsb %[hops], [%[x]]\n"
                    "smlabb %[sum], %[a], %[even], %[sum]\n"
                    "smlabb %[sum], %[b], %[odd], %[sum]\n"
                    "smlabt %[sum], %[c], %[even], %[sum]\n"
                    "smlabt %[sum], %[hops], %[odd], %[sum]\n"
                    "subs %[pairs], %[pairs], #1\n"
                    "bne 1b\n"
                    : [sum] "+r"(sum), [words] "+r"(words), [x] "+r"(x), [pairs] "+r"(pairs),
                      [hops] "=&r"(hops), [odd] "=&r"(odd), [even] "=&r"(even), [a] "=&r"(a),
                      [b] "=&r"(b), [c] "=&r"(c)
                    :
                    : "cc", "memory");
        }
#else
        do {
            const uint32_t hops = L0_READ(words[0]), four = L0_READ(words[1]);
            words += 2;
            x += hops & 255, sum += (uint32_t)((int8_t)four * *x);
            x += hops >> 8 & 255, sum += (uint32_t)((int8_t)(four >> 8) * *x);
            x += hops >> 16 & 255, sum += (uint32_t)((int8_t)(four >> 16) * *x);
            x += hops >> 24, sum += (uint32_t)((int8_t)(four >> 24) * *x);
        } while (--pairs);
#endif
        *output++ = l0_requantize(sum, (int32_t)L0_READ(head[1]), (int8_t)L0_READ(head[2]), zero);
    } while (output != last);
}
