// needs: softmax_term headroom
// flash: 600
/* log(x) in Q26, for x >= 1 in Q19: a power of two, and a rational function of the rest. */
L0_INLINE int32_t l0_log(int32_t x)
{
    const int32_t root = 1518500250, fourth_root = 1805811301; /* of 1/2 */
    const int32_t a = l0_headroom(x), b = l0_headroom(l0_times(x, root));
    const int32_t r_a = l0_raise(l0_times(x << a, root), 1), r_b = l0_raise(x, b);
    const int32_t r = r_a < r_b ? r_a : r_b, quarters = a < b ? 45 - 4 * a : 47 - 4 * b;
    const int32_t p = (int32_t)(((uint32_t)r + (uint32_t)fourth_root + 1) >> 1);
    const int32_t q = 2 * (r - fourth_root), square = l0_times(q, q);
    const int32_t above = l0_times(q, r) + l0_times(l0_times(q, square), 117049297);
    const int32_t below =
        l0_times(p, 1057819769 + q + l0_times(square, 127690142)) + l0_times(q, 638450708);
    const int32_t rest = l0_times(l0_divide(above, 6), l0_reciprocal(0x40000000 + (below >> 1)));
    return 2 * (l0_times(quarters * 0x800000, 1488522236) + rest);
}

/* Its first settings are those of the softmax, and the last two undo them. */
L0_APART void l0_log_softmax_s8(const int8_t *in, int8_t *out, int32_t count, int32_t multiplier,
                                int32_t scale, int32_t least, int32_t divisor, int32_t shift)
{
    int32_t largest = -128, sum = 0, log_sum, lowest, i;
    for (i = 0; i < count; i++) largest = in[i] > largest ? in[i] : largest;
    for (i = 0; i < count && sum < 0x7FF00000; i++)
        sum += l0_divide(l0_term(in[i] - largest, multiplier, scale, least) >> 1, 11);
    log_sum = l0_log(sum);
    lowest = l0_rescale((log_sum < 0 ? 0 : log_sum) + INT32_MIN, divisor, shift);
    for (i = 0; i < count; i++) {
        const int32_t difference = in[i] - largest;
        out[i] = difference < least || difference <= lowest
                     ? -128
                     : l0_saturate(l0_divide(l0_times(difference * scale, multiplier) - log_sum, 22) +
                                   127);
    }
}
