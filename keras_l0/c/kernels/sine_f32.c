// needs: float_bits
// flash: 330
/* The sine of x and so many quarter turns. It loses digits beyond 100,000 or so. */
static float l0_sine_f32(float x, uint32_t quarters)
{
    static const float odd[5] L0_FLASH = {
        1.0f / 362880, -1.0f / 5040, 1.0f / 120, -1.0f / 6, 1.0f};
    static const float even[5] L0_FLASH = {
        1.0f / 40320, -1.0f / 720, 1.0f / 24, -0.5f, 1.0f};
    const float turns = l0_whole(l0_rounded(x * 0.636619772f));
    if (!(turns > -8388608.0f && turns < 8388608.0f)) return 0.0f * x;
    quarters += (uint32_t)(int32_t)turns;
    x = x - l0_rounded(turns * 1.5703125f); /* A quarter turn has three parts. */
    x = x - l0_rounded(turns * 4.83751297e-4f);
    x = x - l0_rounded(turns * 7.54978995e-8f);
    x = (quarters & 1 ? 1.0f : x) * l0_series(x * x, quarters & 1 ? even : odd, 5);
    return quarters & 2 ? -x : x;
}
