static float l0_dequantize_s8_f32(int8_t stored, float scale, int32_t zero)
{
    return scale * (float)(stored - zero);
}
