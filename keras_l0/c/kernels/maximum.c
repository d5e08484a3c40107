L0_BINARY(l0_maximum, (int8_t)(x > y ? x : y))
