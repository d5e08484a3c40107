// flash: 70
// calls: memcpy
/* Copies the runs of `length` values that have these numbers, of `runs` in all. A number outside
 * them takes the nearest. */
L0_APART void $name(const $A *numbers, int32_t count, int32_t runs, int32_t length,
                    const $B *in, $B *out)
{
    do {
        const int32_t given = $read(*numbers++);
        const int32_t run = given < 0 ? 0 : given < runs ? given : runs - 1;
        $copy(out, in + run * length, (size_t)length * sizeof *out);
        out += length;
    } while (--count);
}
