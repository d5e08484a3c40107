/* The compiler's own macros choose the loops. Define KERAS_L0_PORTABLE for plain C everywhere. */
#if defined(__GNUC__) && defined(__thumb__) && !defined(__ARM_BIG_ENDIAN) && \
    !defined(KERAS_L0_PORTABLE) && \
    !defined(__ARM_FEATURE_BTI_DEFAULT) /* The assembly jumps to places with no landing pad. */
#ifdef __ARM_FEATURE_SAT
#define L0_SSAT /* the Cortex-M3 too */
#endif
#if defined(__thumb2__) && defined(__ARM_FEATURE_DSP)
#define L0_DSP /* Cortex-M4, M7 and M33 */
#elif !defined(__thumb2__) && defined(__ARM_ARCH_PROFILE)
#define L0_M0 /* Cortex-M0, M0+ and M23 */
#endif
#endif

#ifdef __GNUC__
#define L0_INLINE static inline __attribute__((always_inline, unused))
#else
#define L0_INLINE static inline
#endif

/* gcc 12 can rebase a loop's addresses on 0, take that for a null pointer, and drop the calls of
 * the function as having no effect. `noipa` keeps it from judging a call by the function's body. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__) && !defined(__thumb__)
#define L0_APART static __attribute__((noipa))
#elif defined(__GNUC__)
#define L0_APART static __attribute__((noinline))
#else
#define L0_APART static
#endif

/* For code that runs seldom beside the inner loops, and had better be small than fast. */
#if defined(__clang__)
#define L0_SMALL __attribute__((minsize))
#elif defined(__GNUC__)
#define L0_SMALL __attribute__((cold))
#else
#define L0_SMALL
#endif

/* A function of assembly alone, to which profiling and stack guards must add no code. */
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 11)
#define L0_UNGUARDED no_stack_protector
#else
#define L0_UNGUARDED optimize("no-stack-protector")
#endif
#define L0_NAKED static __attribute__((naked, noinline, no_instrument_function, L0_UNGUARDED))

L0_INLINE int8_t l0_saturate(int32_t x)
{
#ifdef L0_SSAT
    __asm__("ssat %0, #8, %1" : "=r"(x) : "r"(x));
#else
    if (x != (int8_t)x) x = (x >> 31) ^ 127;
#endif
    return (int8_t)x;
}
