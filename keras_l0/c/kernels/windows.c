/* The rows of an input from the first that a window at `origin` reads. Padding may leave none. */
L0_INLINE uint32_t l0_rows_left(int32_t height, int32_t origin)
{
    return (uint32_t)(origin < 0 ? height : origin < height ? height - origin : 0);
}
