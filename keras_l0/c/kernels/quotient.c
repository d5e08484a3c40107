// needs: scales times headroom
// flash: 200
/* x / y, as x times the reciprocal. A division by 0 gives an end of the range. */
static int32_t l0_quotient(const l0_scales *op, int32_t x, int32_t y)
{
    int32_t room, shift;
    x -= op->a_zero, y -= op->b_zero;
    if (y < 0) x = -x, y = -y;
    if (!x || !y) return x < 0 ? op->low : x ? op->high : l0_bounded(op, 0);
    room = l0_headroom(x), shift = l0_headroom(y);
    x = l0_times((int32_t)((uint32_t)x << room), l0_reciprocal(y << shift));
    shift = op->shift + 30 - shift + room;
    if (shift < 0) return x < 0 ? op->low : op->high;
    return l0_bounded(op, shift > 31 ? 0 : l0_rescale(x, op->multiplier, shift));
}
