/* x * m / 2^31 with halves rounded up, for m >= 0. */
L0_INLINE int32_t l0_multiply(int32_t x, int32_t m)
{
#if defined(L0_DSP)
    int32_t low, high; /* The last bit that is shifted out rounds. */
    __asm__("smull %0, %1, %2, %3\n lsrs %0, %0, #31\n adc %0, %0, %1, lsl #1"
            : "=r"(low), "=r"(high)
            : "r"(x), "r"(m)
            : "cc");
    return low;
#elif defined(L0_M0)
    /* Four short products, as this core has no long one. */
    const uint32_t x_low = (uint16_t)x, m_low = (uint16_t)m, m_high = (uint32_t)m >> 16;
    const uint32_t low = x_low * m_high + (x_low * m_low >> 16);
    const int32_t middle = (x >> 16) * (int32_t)m_low + (int32_t)(low & 0xFFFF);
    return (int32_t)(((uint32_t)(x >> 16) * m_high + (low >> 16)) * 2 +
                     (uint32_t)(((middle >> 14) + 1) >> 1));
#else
    return (int32_t)(((int64_t)x * m + 0x40000000) >> 31);
#endif
}

/* x / 2^shift with halves rounded away from zero, for shift >= 1. */
L0_INLINE int32_t l0_divide(int32_t x, int32_t shift)
{
    return (((x + (x >> 31)) >> (shift - 1)) + 1) >> 1;
}

/* x * m / 2^(31 + shift). It rounds twice, because TFLite Micro does. */
L0_INLINE int32_t l0_rescale(int32_t x, int32_t m, int32_t shift)
{
    if (shift > 0) return l0_divide(l0_multiply(x, m), shift);
    return l0_multiply((int32_t)((uint32_t)x << -shift), m);
}

/* Sums are unsigned wherever extreme scales or biases could make them wrap. */
L0_INLINE int8_t l0_requantize(uint32_t sum, int32_t m, int32_t shift, int32_t zero)
{
    return l0_saturate((int32_t)((uint32_t)l0_rescale((int32_t)sum, m, shift) + (uint32_t)zero));
}

/* The same with less work, for a shift from 1 to 22 and a sum within 2^28. `rounding` is half of
 * the last place and the zero point, before the shift. */
L0_INLINE int8_t l0_quick_requantize(int32_t sum, int32_t m, int32_t rounding, int32_t shift)
{
    int32_t x = rounding + (sum >> 31);
#if defined(L0_DSP)
    __asm__("smmlar %0, %1, %2, %0" : "+r"(x) : "r"(2 * sum), "r"(m));
#elif defined(L0_M0)
    /* The high word of the doubled sum times the multiplier, from four short products. */
    const int32_t low = (int16_t)(2 * sum), high = (2 * sum - low) >> 16;
    const int32_t m_low = (uint16_t)m, m_high = m >> 16;
    x += high * m_high + ((high * m_low + low * m_high + (low * m_low >> 16) + 0x8000) >> 16);
#else
    const int64_t product = (int64_t)(2 * sum) * m;
    x += (int32_t)(product >> 32) + (int32_t)((uint32_t)product >> 31);
#endif
    return l0_saturate(x >> shift);
}

L0_INLINE int32_t l0_rounding(int32_t zero, int32_t shift)
{
    return (int32_t)((uint32_t)(2 * zero + 1) << (shift - 1));
}
