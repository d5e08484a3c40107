L0_BINARY(l0_mul, L0_OUT(x * y))
