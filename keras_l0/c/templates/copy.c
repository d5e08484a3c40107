// flash: 50
L0_APART void $name(const $A *in, int32_t in_stride, $A *out, int32_t out_stride,
                         int32_t count)
{
    int32_t from = 0, to = 0;
    do out[to] = in[from], from += in_stride, to += out_stride;
    while (--count);
}
