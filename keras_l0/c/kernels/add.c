// needs: binary
// flash: 140
L0_BINARY(l0_add_s8, L0_OUT(L0_A(x * 0x100000) + L0_B(y * 0x100000)))
