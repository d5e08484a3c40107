// needs: rescale
// flash: 140
/* The scaled sum of `rows` rows of `columns` values: a mean too, by its multiplier. */
typedef struct {
    int32_t rows, columns, bias, multiplier, shift, zero;
} l0_reduction;

L0_APART void l0_sum_s8(const l0_reduction *op, const int8_t *in, int8_t *out)
{
    const int32_t columns = op->columns, end = op->rows * columns;
    int32_t column;
    for (column = 0; column < columns; column++, in++) {
        int32_t sum = op->bias, at = 0;
        do sum += in[at];
        while ((at += columns) != end);
        out[column] = l0_requantize((uint32_t)sum, op->multiplier, op->shift, op->zero);
    }
}
