/* The compiler's own macros choose the loops. Define KERAS_L0_PORTABLE for plain C everywhere. */
#if defined(__GNUC__) && defined(__thumb__) && !defined(__ARM_BIG_ENDIAN) && \
    !defined(KERAS_L0_PORTABLE)
#if defined(__thumb2__) && defined(__ARM_FEATURE_DSP)
#define L0_DSP /* Cortex-M4, M7 and M33 */
#elif !defined(__thumb2__) && defined(__ARM_ARCH_PROFILE)
#define L0_M0 /* Cortex-M0, M0+ and M23 */
#endif
#endif

#ifdef __GNUC__
#define L0_INLINE static inline __attribute__((always_inline, unused))
#define L0_APART static __attribute__((noinline))
#else
#define L0_INLINE static inline
#define L0_APART static
#endif

L0_INLINE int8_t l0_saturate(int32_t x)
{
#ifdef L0_DSP
    __asm__("ssat %0, #8, %1" : "=r"(x) : "r"(x));
#else
    if (x != (int8_t)x) x = (x >> 31) ^ 127;
#endif
    return (int8_t)x;
}
