// needs: binary
// flash: 140
L0_BINARY(l0_minimum_s8, (int8_t)(x < y ? x : y))
