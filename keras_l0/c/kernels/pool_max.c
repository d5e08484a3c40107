// flash: 170
static void l0_pool_max_s8(const int8_t *in, int32_t rows, int32_t columns, int32_t pitch,
                           int32_t channels, int8_t *out)
{
    const int32_t length = columns * channels, end = rows * pitch;
    int32_t channel = 0, row, at;
#if defined(L0_DSP) && defined(__ARM_FEATURE_UNALIGNED)
    for (; channel + 4 <= channels; channel += 4, in += 4) {
        uint32_t best = 0x80808080, four, difference;
        row = 0;
        do {
            at = row;
            do {
                __builtin_memcpy(&four, in + at, 4);
                __asm__("ssub8 %1, %2, %0\n sel %0, %2, %0"
                        : "+r"(best), "=&r"(difference)
                        : "r"(four)
                        : "cc");
            } while ((at += channels) != row + length);
        } while ((row += pitch) != end);
        __builtin_memcpy(out + channel, &best, 4);
    }
#endif
    for (; channel < channels; channel++, in++) {
        int32_t best = -128;
        row = 0;
        do {
            at = row;
            do best = in[at] > best ? in[at] : best;
            while ((at += channels) != row + length);
        } while ((row += pitch) != end);
        out[channel] = (int8_t)best;
    }
}
