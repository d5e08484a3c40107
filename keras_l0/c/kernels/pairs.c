// needs: conv_types pairs_dsp pairs_m0 pairs_plain
// flash: 275
/* Spreads the channels of two pixels over their planes, which are `apart` words apart. */
L0_INLINE void l0_stage_pixels(const int8_t *a, const int8_t *b, int32_t count, int32_t *to,
                               int32_t apart)
{
    const int8_t *const end = a + count;
    int32_t at = 0;
    for (count &= 3; count; count--, at += apart) to[at] = L0_PAIR(*a, *b), a++, b++;
    for (; a != end; a += 4, b += 4) {
        to[at] = L0_PAIR(a[0], b[0]), at += apart;
        to[at] = L0_PAIR(a[1], b[1]), at += apart;
        to[at] = L0_PAIR(a[2], b[2]), at += apart;
        to[at] = L0_PAIR(a[3], b[3]), at += apart;
    }
}

static void l0_stage_pairs_s8(const l0_line *line, int32_t *to, const int32_t *end)
{
    const int32_t count = line->channels, apart = line->apart;
    int32_t x = 0;
    do {
        l0_stage_pixels(l0_lane_pixel(line, 0, x), l0_lane_pixel(line, 1, x), count, to, apart);
        x += line->stride;
    } while (++to != end);
}

static void l0_list_pairs_s8(l0_job *job, const int32_t *planes)
{
    L0_PAIRS_S8(job, planes);
}
