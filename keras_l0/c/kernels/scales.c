// needs: rescale clamp offset
// flash: 60
/* What an operator on single values does to its two inputs, and to its result. */
typedef struct {
    int32_t a_zero, a_multiplier, a_shift, b_zero, b_multiplier, b_shift;
    int32_t out_zero, multiplier, shift, low, high;
} l0_scales;

L0_INLINE int32_t l0_first(const l0_scales *op, int32_t x, int32_t gain)
{
    return l0_rescale((x - op->a_zero) * gain, op->a_multiplier, op->a_shift);
}

L0_INLINE int32_t l0_second(const l0_scales *op, int32_t y, int32_t gain)
{
    return l0_rescale((y - op->b_zero) * gain, op->b_multiplier, op->b_shift);
}

L0_INLINE int32_t l0_bounded(const l0_scales *op, int32_t x)
{
    return l0_clamp(l0_offset(x, op->out_zero), op->low, op->high);
}

L0_INLINE int32_t l0_result(const l0_scales *op, int32_t x)
{
    return l0_bounded(op, l0_rescale(x, op->multiplier, op->shift));
}

L0_INLINE int32_t l0_squared(int32_t x)
{
    return (int32_t)((uint32_t)x * (uint32_t)x);
}
