static float l0_dequantize(int8_t stored, float scale, int32_t zero)
{
    return scale * (float)(stored - zero);
}
