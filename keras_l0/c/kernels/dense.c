// needs: rescale
// flash: 250
/* A dense layer. Each output has a bias, a multiplier, a shift, and its weights, four to a word
 * and padded to eight. The DSP loop first widens the input to 16 bits, in the scratch space. */
L0_APART void l0_dense_s8(const uint32_t *words, const int8_t *input, int32_t inputs,
                          int8_t *output, int32_t outputs, int32_t zero, uint32_t *scratch)
{
    const int8_t *const last = output + outputs;
    const int32_t length = (inputs + 7) >> 3 << 1;
#ifdef L0_DSP
    uint32_t *wide = scratch;
    int32_t i;
    for (i = 0; i + 4 <= inputs; i += 4, wide += 2) {
        wide[0] = (uint16_t)input[i] | (uint32_t)input[i + 2] << 16;
        wide[1] = (uint16_t)input[i + 1] | (uint32_t)input[i + 3] << 16;
    }
    if (i < inputs) { /* Whatever lies beyond the input meets weights of zero. */
        wide[0] = (uint16_t)input[i] | (uint32_t)input[i + 2 < inputs ? i + 2 : i] << 16;
        wide[1] = (uint32_t)input[i + 1 < inputs ? i + 1 : i] & 0xFFFF;
    }
#else
    (void)scratch;
#endif
    do {
        const uint32_t *const head = words, *const end = words + 3 + length;
        uint32_t sum = head[0];
#ifdef L0_DSP
        const void *x = scratch;
        uint32_t first, second, even, a, b;
        words += 3;
        __asm__("1: ldrd %[first], %[second], [%[words]], #8\n"
                "ldrd %[a], %[b], [%[x]], #8\n"
                "sxtb16 %[even], %[first]\n"
                "sxtb16 %[first], %[first], ror #8\n"
                "smlad %[sum], %[even], %[a], %[sum]\n"
                "smlad %[sum], %[first], %[b], %[sum]\n"
                "ldrd %[a], %[b], [%[x]], #8\n"
                "sxtb16 %[even], %[second]\n"
                "sxtb16 %[second], %[second], ror #8\n"
                "smlad %[sum], %[even], %[a], %[sum]\n"
                "smlad %[sum], %[second], %[b], %[sum]\n"
                "cmp %[words], %[end]\n"
                "bne 1b\n"
                : [sum] "+&r"(sum), [words] "+&r"(words), [x] "+&r"(x), [first] "=&r"(first),
                  [second] "=&r"(second), [even] "=&r"(even), [a] "=&r"(a), [b] "=&r"(b)
                : [end] "r"(end)
                : "cc", "memory");
#else
        const int8_t *x = input, *const whole = input + (inputs & ~3);
        int32_t i;
        for (words += 3; x != whole; x += 4) {
            const uint32_t four = *words++;
            const int32_t first = (int8_t)four * x[0]; /* An int may hold only one product. */
            sum += (uint32_t)(first + (int8_t)(four >> 8) * x[1] +
                              (int8_t)(four >> 16) * x[2] + (int8_t)(four >> 24) * x[3]);
        }
        for (i = 0; i < (inputs & 3); i++) sum += (uint32_t)((int8_t)(*words >> 8 * i) * x[i]);
        words = end;
#endif
        *output++ = l0_requantize(sum, (int32_t)head[1], (int32_t)head[2], zero);
    } while (output != last);
}
