// needs: $needs
// flash: 70
L0_APART void $name(const $A *in, $B *out, int32_t count$parameters)
{
    do {
        const $A x = *in++;
        *out++ = ($B)($result);
    } while (--count);
}
