// flash: 125
/* Entropy-coded weights are a stream of bits, most significant first. Each output has a head of
 * four fields, and then for each weight a code for the zeros before it and a code for its value.
 *
 * A layer's tables are bytes. For each field they have its least value in four, and its width.
 * Then come the multipliers' dropped bits, the number of classes in each of the two codes, those
 * classes, and the values in the order of their codes. The zeros that start a code give its class,
 * which has the code's length, and what to add to the code to get its symbol. */
enum { L0_COUNT, L0_BIAS, L0_HEAD, L0_MULTIPLIER, L0_FIELDS };

typedef struct {
    const uint8_t *gaps, *ranks;
    const int8_t *values;
    uint32_t stops; /* The last class has no 1 after its zeros. Each half adds that to one code. */
} l0_codes;

L0_INLINE uint32_t l0_word(const uint8_t *x)
{
    return (uint32_t)L0_READ(x[0]) << 24 | (uint32_t)L0_READ(x[1]) << 16 |
           (uint32_t)L0_READ(x[2]) << 8 | L0_READ(x[3]);
}

/* At least 25 bits from bit `at` on. */
L0_INLINE uint32_t l0_peek(const uint8_t *stream, uint32_t at)
{
    return l0_word(stream + (at >> 3)) << (at & 7);
}

/* Reads a head at bit `at`, and returns its end. Without weights it has only two fields. */
L0_APART uint32_t l0_coded_head(const uint8_t *tables, const uint8_t *stream, uint32_t at,
                                uint32_t *fields)
{
    int32_t i = 0;
    do {
        uint32_t width = L0_READ(tables[4]), value = 0;
        if (width > 24) value = l0_peek(stream, at) >> 24 << (width - 8), at += 8, width -= 8;
        fields[i] = l0_word(tables) + value + (l0_peek(stream, at) >> 1 >> (31 - width));
        at += width, tables += 5;
    } while (++i < (fields[L0_COUNT] ? L0_FIELDS : L0_HEAD));
    if (i == L0_FIELDS) fields[L0_MULTIPLIER] <<= L0_READ(tables[0]);
    return at;
}

L0_INLINE void l0_find_codes(const uint8_t *tables, l0_codes *codes)
{
    const uint32_t gaps = L0_READ(tables[5 * L0_FIELDS + 1]);
    const uint32_t ranks = L0_READ(tables[5 * L0_FIELDS + 2]);
    codes->gaps = tables + 5 * L0_FIELDS + 3;
    codes->ranks = codes->gaps + 2 * gaps;
    codes->values = (const int8_t *)codes->ranks + 2 * ranks;
    codes->stops = (uint32_t)1 << (32 - gaps) | (uint32_t)1 << (16 - ranks);
}

/* Takes one code off the top of `bits`, and moves `at` past it. */
L0_INLINE uint32_t l0_symbol(const uint8_t *classes, uint32_t stop, uint32_t *bits, uint32_t *at)
{
    uint32_t code = *bits | stop, length;
#if defined(__GNUC__) && defined(__ARM_FEATURE_CLZ)
    classes += 2 * __builtin_clz(code);
#else
    for (; !(code >> 31); code <<= 1) classes += 2;
#endif
    length = L0_READ(classes[0]);
    code = *bits >> 1 >> (31 - length);
    *bits <<= length, *at += length;
    return (code + L0_READ(classes[1])) & 255;
}

/* The weight at bit `at`, and the zeros before it. It is 0 in a gap of more than 255. */
L0_INLINE int32_t l0_next_weight(const l0_codes *codes, const uint8_t *stream, uint32_t *at,
                                 uint32_t *gap)
{
#if defined(L0_DSP) && defined(__ARM_FEATURE_UNALIGNED)
    /* A class is one load. A shift takes only the low byte of its count, and one of 32 gives 0. */
    uint32_t bits, entry, zeros, rank;
    __asm__("lsr %[bits], %[at], #3\n and %[entry], %[at], #7\n ldr %[bits], [%[stream], %[bits]]\n"
            "rev %[bits], %[bits]\n lsl %[bits], %[bits], %[entry]\n"
            "orr %[entry], %[bits], %[stops]\n clz %[entry], %[entry]\n"
            "ldrh %[entry], [%[gaps], %[entry], lsl #1]\n"
            "rsb %[zeros], %[entry], #32\n lsr %[zeros], %[bits], %[zeros]\n"
            "lsl %[bits], %[bits], %[entry]\n"
            "orr %[rank], %[bits], %[stops], lsl #16\n clz %[rank], %[rank]\n"
            "uxtab %[at], %[at], %[entry]\n add %[zeros], %[zeros], %[entry], lsr #8\n"
            "ldrh %[entry], [%[ranks], %[rank], lsl #1]\n"
            "rsb %[rank], %[entry], #32\n lsr %[rank], %[bits], %[rank]\n"
            "add %[rank], %[rank], %[entry], lsr #8\n uxtab %[at], %[at], %[entry]\n"
            : [at] "+&r"(*at), [bits] "=&r"(bits), [entry] "=&r"(entry), [zeros] "=&r"(zeros),
              [rank] "=&r"(rank)
            : [stream] "r"(stream), [stops] "r"(codes->stops), [gaps] "r"(codes->gaps),
              [ranks] "r"(codes->ranks));
    *gap = zeros & 255;
    return codes->values[rank & 255];
#else
    uint32_t bits = l0_peek(stream, *at);
    *gap = l0_symbol(codes->gaps, codes->stops, &bits, at);
    return L0_READ(codes->values[l0_symbol(codes->ranks, codes->stops << 16, &bits, at)]);
#endif
}
