static float $name($A stored, float scale, int32_t zero)
{
    return scale * (float)(stored - zero);
}
