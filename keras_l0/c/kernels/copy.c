L0_APART void l0_copy(const int8_t *in, int32_t in_step, int8_t *out, int32_t out_step,
                      int32_t count)
{
    int32_t from = 0, to = 0;
    do out[to] = in[from], from += in_step, to += out_step;
    while (--count);
}
