// needs: binary
// flash: 140
L0_BINARY(l0_mul_s8, L0_OUT(x * y))
