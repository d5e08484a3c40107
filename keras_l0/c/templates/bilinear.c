// needs: $needs
// flash: 240
// stack: 256
/* Each row and each column of the output has the offsets of its two neighbours in the input, and
 * the share of the second. */
L0_APART void $name(const $A *in, $A *out, int32_t height, int32_t width,
                    int32_t channels, const int32_t *offsets, const $total *shares)
{
    int32_t row, column, c;
    for (row = 0; row < height; row++) {
        const $A *const upper = in + L0_READ(offsets[2 * row]);
        const $A *const lower = in + L0_READ(offsets[2 * row + 1]);
        const $total down = $read(shares[row]), up = $one - down;
        for (column = height; column < height + width; column++) {
            const int32_t first = L0_READ(offsets[2 * column]);
            const int32_t second = L0_READ(offsets[2 * column + 1]);
            const $total right = $read(shares[column]), left = $one - right;
            for (c = 0; c < channels; c++) {
                const $total total = $exact(upper[first + c] * up * left) +
                                     $exact(lower[first + c] * down * left) +
                                     $exact(upper[second + c] * up * right) +
                                     $exact(lower[second + c] * down * right);
                *out++ = ($A)($result);
            }
        }
    }
}
