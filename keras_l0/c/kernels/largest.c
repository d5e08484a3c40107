// needs: reduction
// flash: 110
L0_REDUCTION(l0_largest_s8, in[at] > total ? in[at] : total, (int8_t)total)
