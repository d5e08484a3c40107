/* Reduces `rows` rows of `columns` values to one row. */
typedef struct {
    int32_t rows, columns, start, multiplier, shift, zero;
} l0_reduction;

/* A call takes the `count` rows from `top` on, and keeps `totals` unless those are all. */
#define L0_REDUCTION(name, combined, result)                                                     \
    L0_APART void name(const l0_reduction *op, const int8_t *in, int8_t *out, int32_t *totals,   \
                       int32_t top, int32_t count)                                               \
    {                                                                                            \
        const int32_t columns = op->columns, end = count * columns;                              \
        int32_t column;                                                                          \
        for (column = 0; column < columns; column++, in++) {                                     \
            int32_t total = top ? totals[column] : op->start, at = 0;                            \
            do total = (combined);                                                               \
            while ((at += columns) != end);                                                      \
            if (top + count < op->rows) totals[column] = total;                                  \
            else out[column] = (result);                                                         \
        }                                                                                        \
    }
