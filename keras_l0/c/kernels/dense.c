// needs: rescale packed
// flash: 330
/* A dense layer, two outputs at a time. Each output has a bias, a multiplier, a shift, and its
 * weights, four to a word and padded to eight.
 *
 * It takes the `count` inputs from `top` on, and keeps `totals` unless those are all. It first
 * widens them in the scratch space, with zeros up to a multiple of eight on both sides. Of each
 * four the even ones come first, as the DSP instructions unpack weights. */
L0_APART void l0_dense_s8(const uint32_t *words, int32_t inputs, int32_t outputs, int32_t zero,
                          const int8_t *input, int8_t *output, int16_t *wide, uint32_t *totals,
                          int32_t top, int32_t count)
{
    const int32_t stride = 3 + ((inputs + 7) >> 3 << 1), skipped = top & 7;
    const int32_t length = (skipped + count + 7) & ~7;
    int32_t i;
#define L0_INPUT(at) (int16_t)((uint32_t)(at) < (uint32_t)count ? input[at] : 0)
    for (i = 0; i < length; i += 4) {
        wide[i] = L0_INPUT(i - skipped), wide[i + 1] = L0_INPUT(i - skipped + 2);
        wide[i + 2] = L0_INPUT(i - skipped + 1), wide[i + 3] = L0_INPUT(i - skipped + 3);
    }
    for (i = 0; i < outputs; i += 2) {
        const int32_t j = i + (i + 1 < outputs); /* A last single output is computed twice. */
        const uint32_t *const first = words + i * stride, *const second = words + j * stride;
        const uint32_t *v = first + 3 + (top >> 3 << 1), *w = second + 3 + (top >> 3 << 1);
        const int16_t *x = wide, *const end = wide + length;
        uint32_t a = top ? totals[i] : L0_READ(first[0]);
        uint32_t b = top ? totals[j] : L0_READ(second[0]);
#ifdef L0_DSP
        uint32_t four, other, even, low, high;
#define L0_FOUR_INPUTS                                                                   \
    "ldr %[four], [%[v]], #4\n ldr %[other], [%[w]], #4\n"                               \
    "ldr %[high], [%[x], #4]\n ldr %[low], [%[x]], #8\n"                                 \
    "sxtb16 %[even], %[four]\n sxtb16 %[four], %[four], ror #8\n"                        \
    "smlad %[a], %[even], %[low], %[a]\n smlad %[a], %[four], %[high], %[a]\n"           \
    "sxtb16 %[even], %[other]\n sxtb16 %[other], %[other], ror #8\n"                     \
    "smlad %[b], %[even], %[low], %[b]\n smlad %[b], %[other], %[high], %[b]\n"
        __asm__("1:" L0_FOUR_INPUTS L0_FOUR_INPUTS "cmp %[x], %[end]\n bne 1b\n"
                : [a] "+&r"(a), [b] "+&r"(b), [v] "+&r"(v), [w] "+&r"(w), [x] "+&r"(x),
                  [four] "=&r"(four), [other] "=&r"(other), [even] "=&r"(even), [low] "=&r"(low),
                  [high] "=&r"(high)
                : [end] "r"(end)
                : "cc", "memory");
#else
#ifdef L0_M0 /* It has no short load of a signed byte. */
#define L0_WEIGHT_AT(word, i) (int8_t)(*(word) >> 8 * (i))
#else
#define L0_WEIGHT_AT(word, i) l0_byte(word, i)
#endif
#define L0_FOUR_PRODUCTS(word)                                                \
    (uint32_t)(L0_WEIGHT_AT(word, 0) * x[0] + L0_WEIGHT_AT(word, 2) * x[1] + \
               L0_WEIGHT_AT(word, 1) * x[2] + L0_WEIGHT_AT(word, 3) * x[3])
        do a += L0_FOUR_PRODUCTS(v), b += L0_FOUR_PRODUCTS(w), v++, w++;
        while ((x += 4) != end);
#endif
        if (top + count < inputs) {
            totals[i] = a, totals[j] = b;
            continue;
        }
        output[i] = l0_requantize(a, (int32_t)L0_READ(first[1]),
                                  (int32_t)L0_READ(first[2]), zero);
        output[j] = l0_requantize(b, (int32_t)L0_READ(second[1]),
                                  (int32_t)L0_READ(second[2]), zero);
    }
}
