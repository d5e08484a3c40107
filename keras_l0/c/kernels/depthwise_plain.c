#if !defined(L0_DSP) || !defined(__ARM_FEATURE_UNALIGNED)
L0_APART void l0_pixel_s8_plain(const l0_pixels *pixel, int32_t first, int8_t *outputs)
{
    const uint32_t *weights = pixel->weights;
    const int32_t zero = pixel->zero, last = first + pixel->channels - 4;
    int32_t at = first;
    for (;; weights += 5, at = at + 4 < last ? at + 4 : last) {
        const int8_t *const *tap = pixel->taps, *x = *tap++ + at;
        int8_t *const output = outputs + (at - first);
#define L0_FIRST_TAP(i) ((int32_t)L0_READ(weights[i]) + x[i] * l0_byte(weights + 4, i))
        int32_t a = L0_FIRST_TAP(0), b = L0_FIRST_TAP(1), c = L0_FIRST_TAP(2), d = L0_FIRST_TAP(3);
        weights += 5;
        do {
            x = tap[0] + at;
            a += x[0] * l0_byte(weights, 0), b += x[1] * l0_byte(weights, 1);
            c += x[2] * l0_byte(weights, 4), d += x[3] * l0_byte(weights, 5);
            x = tap[1] + at;
            a += x[0] * l0_byte(weights, 2), b += x[1] * l0_byte(weights, 3);
            c += x[2] * l0_byte(weights, 6), d += x[3] * l0_byte(weights, 7);
            weights += 2;
        } while ((tap += 2) != pixel->end);
#define L0_SHIFT(i) l0_byte(weights + 4, i)
#define L0_FOURTH(i, sum) \
    l0_quick_requantize(sum, (int32_t)L0_READ(weights[i]), l0_rounding(zero, L0_SHIFT(i)), \
                        L0_SHIFT(i))
        output[0] = L0_FOURTH(0, a), output[1] = L0_FOURTH(1, b);
        output[2] = L0_FOURTH(2, c), output[3] = L0_FOURTH(3, d);
        if (at == last) return;
    }
}

L0_INLINE void l0_pixels_s8_plain(const l0_pixels *pixels)
{
    for (int32_t i = 0; i < pixels->count; i++)
        l0_pixel_s8_plain(pixels, i * pixels->stride, pixels->output + i * pixels->channels);
}
#define L0_PIXELS_S8 l0_pixels_s8_plain
#endif
