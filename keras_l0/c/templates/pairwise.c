// needs: $needs
// flash: 90
/* A stride of 0 repeats one value. */
L0_APART void $name(const $A *a, int32_t a_stride, const $A *b, int32_t b_stride,
                    $B *out, int32_t count$parameters)
{
    do {
        const $A x = *a, y = *b;
        *out++ = ($B)($result);
        a += a_stride, b += b_stride;
    } while (--count);
}
