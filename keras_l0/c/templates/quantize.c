// needs: $needs
/* Halves round away from zero. What is not a number becomes the least value. */
static $B $name(float real, float scale, int32_t zero)
{
    const float x = real / scale;
    const float bounded = x > -$reach ? (x < $reach ? x : $reach) : -$reach;
    const int32_t halves = (int32_t)(2.0f * bounded);
    const int32_t stored = (halves + (halves < 0 ? -1 : 1)) / 2 + zero;
    return $result;
}
