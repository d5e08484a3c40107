// flash: 50
// calls: memcpy
/* Copies the runs of `length` bytes that have these numbers. */
L0_APART void l0_gather_s8(const uint16_t *indices, int32_t count, int32_t length, const int8_t *in,
                           int8_t *out)
{
    const uint16_t *const end = indices + count;
    if (length == 1) {
        do *out++ = in[L0_READ(*indices++)];
        while (indices != end);
        return;
    }
    do memcpy(out, in + L0_READ(*indices++) * (uint32_t)length, (size_t)length), out += length;
    while (indices != end);
}
