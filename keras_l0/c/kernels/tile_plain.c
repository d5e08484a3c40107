#if !defined(L0_DSP) && !defined(L0_M0)
/* A word holds one input of two pixels, so one multiplication serves both. Two products fit in 16
 * bits. The sum of their high halves is kept, and the sum of whole words then gives the low ones'.
 * The 0x8000 keeps a low half from borrowing. */
#define L0_TWO_PRODUCTS(whole, high, a, b, v, w) \
    (both = (a) * (v) + 0x8000 + (b) * (w), whole += both, high += (uint32_t)((int32_t)both >> 16))

/* How many channels' sums fit in the registers. */
#if defined(__arm__) || defined(__ICCARM__) || defined(__XTENSA__) || defined(__riscv_32e)
#define L0_TILE_CHANNELS 1
#define L0_TILE_LOOP L0_APART /* so that it has every register to itself */
#else
#define L0_TILE_CHANNELS 2
#define L0_TILE_LOOP L0_INLINE
#endif

/* Adds up the products of channel `c`, and with two at a time those of the next one too. `sums` has
 * the whole and the high sums of each two pixels. */
L0_TILE_LOOP void l0_tile_sums(const l0_tile *tile, const uint32_t *weights, int32_t c,
                               uint32_t *sums)
{
    const uint32_t *x = (const uint32_t *)tile->inputs, *const end = (const uint32_t *)tile->end;
    const uint32_t excess = (uint32_t)tile->pairs << 15;
    uint32_t high0 = L0_READ(weights[c - 2]), whole0 = high0 * 0x10001 - excess;
    uint32_t high2 = L0_READ(weights[-1]), whole2 = high2 * 0x10001 - excess;
    uint32_t high1 = high0, whole1 = whole0, high3 = high2, whole3 = whole2, both;
    do {
        uint32_t v = (uint32_t)l0_byte(weights, c), w = (uint32_t)l0_byte(weights, c + 2);
        L0_TWO_PRODUCTS(whole0, high0, x[0], x[1], v, w);
        L0_TWO_PRODUCTS(whole1, high1, x[2], x[3], v, w);
        if (L0_TILE_CHANNELS == 2) {
            v = (uint32_t)l0_byte(weights, 1), w = (uint32_t)l0_byte(weights, 3);
            L0_TWO_PRODUCTS(whole2, high2, x[0], x[1], v, w);
            L0_TWO_PRODUCTS(whole3, high3, x[2], x[3], v, w);
        }
        weights++;
    } while ((x += 4) != end);
    sums[0] = whole0, sums[1] = high0, sums[2] = whole1, sums[3] = high1;
    if (L0_TILE_CHANNELS == 2) sums[4] = whole2, sums[5] = high2, sums[6] = whole3, sums[7] = high3;
}

/* `tail` has the multipliers and the shifts. */
L0_INLINE void l0_tile_outputs(const l0_tile *tile, const uint32_t *tail, int32_t channel,
                               const uint32_t *sums, int8_t *output)
{
    const int32_t m = (int32_t)L0_READ(tail[channel]), shift = l0_byte(tail + 2, channel);
    const int32_t rounding = l0_rounding(tile->zero, shift);
    output += channel;
#define L0_TILE_OUTPUT(at, sum) output[at] = l0_quick_requantize((int32_t)(sum), m, rounding, shift)
    L0_TILE_OUTPUT(0, sums[0] - (sums[1] << 16));
    L0_TILE_OUTPUT(tile->later[0], sums[1]);
    L0_TILE_OUTPUT(tile->later[1], sums[2] - (sums[3] << 16));
    L0_TILE_OUTPUT(tile->later[2], sums[3]);
}

L0_APART void l0_tile_s8_plain(const l0_tile *tile)
{
    const uint32_t *head = tile->weights;
    int8_t *output = tile->output;
    int32_t c, next;
    do {
        const uint32_t *const tail = head + 2 + tile->pairs;
        for (c = 0; c < 2; c += L0_TILE_CHANNELS) {
            uint32_t sums[8];
            l0_tile_sums(tile, head + 2, c, sums);
            l0_tile_outputs(tile, tail, c, sums, output);
            if (L0_TILE_CHANNELS == 2) l0_tile_outputs(tile, tail, 1, sums + 4, output);
        }
        output += next = l0_byte(tail + 2, 2);
        head = tail + 3;
    } while (next);
}
#define L0_TILE_S8 l0_tile_s8_plain
#endif

#ifndef L0_DSP
#define L0_WIDEN(a, b, i) ((a)[i] + (b)[i] * (int32_t)0x10000)
#define L0_WIDEN_TWO(i, j)                                  \
    (to[0] = L0_WIDEN(a, b, i), to[1] = L0_WIDEN(a, b, j), \
     to[2] = L0_WIDEN(c, d, i), to[3] = L0_WIDEN(c, d, j))

L0_INLINE void l0_widen_four_s8_plain(const int8_t *a, const int8_t *b, const int8_t *c,
                                      const int8_t *d, int32_t *to)
{
    L0_WIDEN_TWO(0, 2), to += 4;
    L0_WIDEN_TWO(1, 3);
}
#define L0_WIDEN_FOUR_S8 l0_widen_four_s8_plain
#endif
