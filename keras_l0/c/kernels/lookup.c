// flash: 80
/* Any function of one int8 value, from its results for -128 to 127. */
L0_APART void l0_lookup_s8(const int8_t *table, const int8_t *in, int8_t *out, int32_t count)
{
    const int8_t *const end = in + count;
    table += 128;
    for (count &= 3; count; count--) *out++ = L0_READ(table[*in++]);
    for (; in != end; in += 4, out += 4) {
        out[0] = L0_READ(table[in[0]]), out[1] = L0_READ(table[in[1]]);
        out[2] = L0_READ(table[in[2]]), out[3] = L0_READ(table[in[3]]);
    }
}
