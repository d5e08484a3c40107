/* The next of a fixed sequence of numbers, from 0 up to and including `most`. */
static int32_t l0_noise(uint32_t *seed, uint32_t most)
{
    *seed = *seed * UINT32_C(1664525) + UINT32_C(1013904223);
    return (int32_t)((*seed >> 8) % (most + 1));
}

/* FNV-1a, a value at a time, so that the order of a processor's bytes does not matter. */
L0_INLINE uint32_t l0_mix(uint32_t sum, int32_t value)
{
    return (sum ^ (uint32_t)value) * UINT32_C(16777619);
}

#define L0_CHECKSUM(sum, values, count) \
    for (int32_t i = 0; i < (count); i++) sum = l0_mix(sum, (values)[i])
