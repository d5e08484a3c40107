// flash: 1200
// stack: 256
/* What follows computes in float32. Without an FPU, the compiler links its routines for that.
 *
 * A product goes through this before it is added to, so that no compiler fuses the two roundings
 * and every processor gives the same result. */
L0_INLINE float l0_rounded(float x)
{
    volatile float kept = x;
    return kept;
}
