/* An AVR has flash and RAM in separate address spaces, and copies ordinary constants to RAM. With
 * `__memx` they stay in flash, and a pointer can lead to either. Only GNU C has that word. */
#if defined(__AVR__) && defined(__MEMX) && !defined(__STRICT_ANSI__) && !defined(__cplusplus)
#pragma GCC optimize("no-ivopts") /* That pass crashes on such pointers. */
#define L0_CONST const __memx

static __attribute__((unused)) void l0_memcpy(void *to, const __memx void *from, size_t count)
{
    const __memx uint8_t *in = (const __memx uint8_t *)from;
    for (uint8_t *out = (uint8_t *)to; count; count--) *out++ = *in++;
}
#undef memcpy
#define memcpy l0_memcpy
#else
#define L0_CONST const
#endif
