L0_BINARY(l0_minimum, (int8_t)(x < y ? x : y))
