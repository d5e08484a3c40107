// needs: exp_f32 log_f32
// flash: 200
static float l0_pow_f32(float x, float y)
{
    const float size = y == 0.0f ? 1.0f : l0_exp_f32(y * l0_log_f32(x < 0.0f ? -x : x));
    if (!(x < 0.0f)) return size;
    return l0_whole(y) != y ? L0_NOT_A_NUMBER : 2.0f * l0_whole(0.5f * y) != y ? -size : size;
}
