// needs: reduction pool_max
// flash: 90
// stack: 240
/* As `L0_REDUCTION` would, but with the loop of a pool. The output holds the largest values so far,
 * and `totals` those of these rows. */
L0_APART void l0_largest_s8(const l0_reduction *op, const int8_t *in, int8_t *out, int32_t *totals,
                            int32_t top, int32_t count)
{
    const int32_t columns = op->columns;
    int8_t *const latest = top ? (int8_t *)totals : out;
    l0_pool_max_s8(in, 1, count, count * columns, columns, latest);
    for (int32_t i = 0; i < columns; i++)
        if (latest[i] > out[i]) out[i] = latest[i];
}
