// needs: $needs
// flash: 80
/* For each column, the first row with the best value. */
L0_APART void $name(const $A *in, int32_t *out, int32_t rows, int32_t columns)
{
    int32_t column, row;
    for (column = 0; column < columns; column++, in++) {
        int32_t best = 0;
        for (row = 1; row < rows; row++)
            if (in[row * columns] $better in[best * columns]) best = row;
        out[column] = best;
    }
}
