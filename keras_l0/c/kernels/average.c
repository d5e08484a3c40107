// needs: reduction
// flash: 90
/* An average pool over all of its input. Halves round away from zero. */
L0_REDUCTION(l0_average_s8, total + in[at],
             (int8_t)((total + (total < 0 ? -op->rows : op->rows) / 2) / op->rows))
