// flash: 50
L0_APART void l0_copy_s8(const int8_t *in, int32_t in_stride, int8_t *out, int32_t out_stride,
                         int32_t count)
{
    int32_t from = 0, to = 0;
    do out[to] = in[from], from += in_stride, to += out_stride;
    while (--count);
}
