// flash: 70
L0_APART void $name(const uint8_t *test, int32_t test_stride, const $A *yes,
                    int32_t yes_stride, const $A *no, int32_t no_stride, $A *out,
                    int32_t count)
{
    do {
        *out++ = *test ? *yes : *no;
        test += test_stride, yes += yes_stride, no += no_stride;
    } while (--count);
}
