// needs: rescale reduction
// flash: 170
/* A mean too, by its multiplier. */
L0_REDUCTION(l0_sum_s8, total + in[at],
             l0_requantize((uint32_t)total, op->multiplier, op->shift, op->zero))
