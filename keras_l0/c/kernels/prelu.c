// needs: binary
// flash: 140
L0_BINARY(l0_prelu_s8, x < 0 ? L0_OUT(x * y)
                          : l0_requantize((uint32_t)x, op.a_multiplier, op.a_shift, op.out_zero))
