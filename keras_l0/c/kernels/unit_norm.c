// needs: times headroom
// flash: 300
/* Divides the values by their length. Five rounds of Newton's method in Q28 find its inverse. */
L0_APART void l0_unit_norm_s8(const int8_t *in, int8_t *out, int32_t count, int32_t zero)
{
    int32_t sum = 0, inverse = INT32_MAX, shift = 0, i;
    for (i = 0; i < count; i++) sum += (in[i] - zero) * (in[i] - zero);
    if (sum > 1) {
        for (shift = 11; sum >= 0x20000000; shift++) sum >>= 2;
        for (; sum < 0x8000000; shift--) sum <<= 2;
        sum = l0_divide(sum >> 1, 1);
        for (inverse = 0x10000000, i = 0; i < 5; i++) {
            const int32_t cube = l0_raise(l0_times(l0_times(inverse, inverse), inverse), 6);
            inverse = l0_raise(l0_times(0x18000000, inverse) - l0_times(sum, cube), 3);
        }
        inverse = l0_times(inverse, 1518500250);
        if (shift < 0) inverse <<= -shift, shift = 0;
    }
    for (i = 0; i < count; i++)
        out[i] = l0_requantize((uint32_t)(in[i] - zero), inverse, shift - 7, 0);
}
