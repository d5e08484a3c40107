// needs: $needs
// flash: 220
// stack: 256
/* The product of two computed matrices. Each has a stride for its own axis, and for the shared. */
L0_APART void $name(const $A *a, int32_t a_own, int32_t a_shared, const $A *b,
                    int32_t b_own, int32_t b_shared, $A *out, int32_t rows, int32_t columns,
                    int32_t depth$parameters)
{
    int32_t row, column;
    for (row = 0; row < rows; row++) {
        for (column = 0; column < columns; column++) {
            int32_t left = depth, i = row * a_own, j = column * b_own;
            $total total = 0;
            do total += $product, i += a_shared, j += b_shared;
            while (--left);
            *out++ = ($A)($result);
        }
    }
}
