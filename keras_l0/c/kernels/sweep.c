// calls: memcpy
/* In a sweep, several layers take turns, and each computes its next few rows. This cuts `height`
 * rows from `*top` on down to those among a layer's `count`, and returns how many are left. */
L0_INLINE int32_t l0_clip_rows(int32_t *top, int32_t height, int32_t count)
{
    const int32_t end = *top + height < count ? *top + height : count;
    if (*top < 0) *top = 0;
    return end - *top;
}

/* A window that starts in the padding reads from the first row on. */
L0_INLINE int32_t l0_first_row(int32_t row)
{
    return row < 0 ? 0 : row;
}
