// needs: direct
// flash: 800
// stack: 288
/* A depthwise convolution, a pixel and four channels at a time. Those have four biases, a word of
 * weights for each tap, four multipliers and a word of shifts. Taps of weight 0 fill the window up
 * to a multiple of three. The last four channels may overlap those before. */
#define L0_MOST_TAPS 27

/* `at` is the first channel's place after each tap's pointer. Returns the end of the weights. */
L0_INLINE const uint32_t *l0_depthwise_four(const uint32_t *weights, const int8_t *const *tap,
                                            const int8_t *const *end, int32_t at, int8_t *output,
                                            int32_t zero)
{
    int32_t a = (int32_t)weights[0], b = (int32_t)weights[1];
    int32_t c = (int32_t)weights[2], d = (int32_t)weights[3];
    weights += 4;
#if defined(L0_DSP) && defined(__ARM_FEATURE_UNALIGNED)
    {
        uint32_t x, w, x_even, w_even;
#define L0_TAP                                                                       \
    "ldr %[x], [%[tap]], #4\n ldr %[w], [%[weights]], #4\n ldr %[x], [%[x], %[at]]\n" \
    "sxtb16 %[xe], %[x]\n sxtb16 %[x], %[x], ror #8\n"                                \
    "sxtb16 %[we], %[w]\n sxtb16 %[w], %[w], ror #8\n"                                \
    "smlabb %[a], %[xe], %[we], %[a]\n smlabb %[b], %[x], %[w], %[b]\n"               \
    "smlatt %[c], %[xe], %[we], %[c]\n smlatt %[d], %[x], %[w], %[d]\n"
        __asm__("1:" L0_TAP L0_TAP L0_TAP "cmp %[tap], %[end]\n bne 1b\n"
                : [a] "+&r"(a), [b] "+&r"(b), [c] "+&r"(c), [d] "+&r"(d), [tap] "+&r"(tap),
                  [weights] "+&r"(weights), [x] "=&r"(x), [w] "=&r"(w), [xe] "=&r"(x_even),
                  [we] "=&r"(w_even)
                : [at] "r"(at), [end] "r"(end)
                : "cc", "memory");
    }
#else
    do {
        const int8_t *const x = *tap + at;
        a += x[0] * l0_byte(weights, 0), b += x[1] * l0_byte(weights, 1);
        c += x[2] * l0_byte(weights, 2), d += x[3] * l0_byte(weights, 3);
        weights++;
    } while (++tap != end);
#endif
#define L0_CHANNEL_OUTPUT(i, sum)                                                          \
    output[i] = l0_quick_requantize(sum, (int32_t)weights[i],                              \
                                    l0_rounding(zero, l0_byte(weights + 4, i)), l0_byte(weights + 4, i))
    L0_CHANNEL_OUTPUT(0, a), L0_CHANNEL_OUTPUT(1, b);
    L0_CHANNEL_OUTPUT(2, c), L0_CHANNEL_OUTPUT(3, d);
    return weights + 5;
}

/* Points at what each tap reads in a window whose corner is at (y, x), or at the `blank` pixel.
 * Returns whether all of it is inside the input. */
L0_APART int32_t l0_depthwise_taps(const l0_direct *conv, const int8_t *input, uint32_t height,
                                   int32_t y, int32_t x, const int8_t *blank, const int8_t **tap)
{
    const int32_t width = conv->in_width, channels = conv->in_channels, gap = conv->x_dilation;
    const int32_t end = x + conv->x_taps * gap;
    int32_t is_inside = 1, lines = conv->y_taps, at;
    do {
        const uint32_t columns = (uint32_t)y < height ? (uint32_t)width : 0;
        at = x;
        do {
            if ((uint32_t)at < columns) *tap++ = input + (y * width + at) * channels;
            else *tap++ = blank, is_inside = 0;
        } while ((at += gap) != end);
        y += conv->y_dilation;
    } while (--lines);
    tap[0] = tap[1] = tap[-1];
    return is_inside;
}

/* Computes `rows` rows from `top` on. The input starts at the first row that they read. The scratch
 * space has a pixel of padding. The output may trail the input. */
L0_APART void l0_depthwise_s8(const l0_direct *conv, const int8_t *input, int8_t *output,
                              int8_t *blank, int32_t top, int32_t rows)
{
    const int8_t *taps[L0_MOST_TAPS + 2], *const *end = taps;
    const int32_t channels = conv->in_channels, zero = conv->out_zero;
    const int32_t origin = top * conv->y_stride - conv->y_padding;
    const int32_t last = conv->in_width - 1 - (int32_t)(conv->x_taps - 1) * conv->x_dilation;
    const uint32_t height = (uint32_t)(conv->in_height - (origin < 0 ? 0 : origin));
    int32_t y = origin < 0 ? origin : 0;
    while (end - taps < conv->y_taps * conv->x_taps) end += 3;
    memset(blank, conv->in_zero, (size_t)channels);
    for (; rows; rows--, y += conv->y_stride) {
        int32_t x = -(int32_t)conv->x_padding, left = conv->out_width, is_inside = 0, moved = 0;
        for (; left; left--, x += conv->x_stride, output += channels) {
            const uint32_t *weights = conv->weights;
            int32_t at = 0;
            if (is_inside && x <= last) moved += conv->x_stride * channels;
            else moved = 0, is_inside = l0_depthwise_taps(conv, input, height, y, x, blank, taps);
            do {
                if (at > channels - 4) at = channels - 4;
                weights = l0_depthwise_four(weights, taps, end, moved + at, output + at, zero);
            } while ((at += 4) < channels);
        }
    }
}
