// needs: quad_types quads_dsp quads_m0 quads_plain
// flash: 320
// stack: 640
static void l0_stage_quads_s8(const l0_line *line, int32_t *words, const int32_t *end)
{
    uint32_t *to = (uint32_t *)words;
    const int32_t apart = line->apart;
    int32_t x = 0;
    do {
        const int8_t *a = l0_lane_pixel(line, 0, x), *b = l0_lane_pixel(line, 1, x);
        const int8_t *c = l0_lane_pixel(line, 2, x), *d = l0_lane_pixel(line, 3, x);
        const int8_t *const last = a + line->channels;
        int32_t at = 0;
#if defined(L0_DSP) && defined(__ARM_FEATURE_UNALIGNED)
        if (line->channels >= 4) {
            const int32_t count = line->channels & ~3;
            const int8_t *const pixels[4] = {a, b, c, d};
            l0_transpose_s8_dsp(pixels, count, to, apart);
            a += count, b += count, c += count, d += count, at = count * apart;
        }
#endif
#define L0_BYTE_AT(pixel, bit) ((uint32_t)(uint8_t)*pixel++ << bit)
        for (; a != last; at += apart)
            to[at] = (L0_BYTE_AT(a, 0) | L0_BYTE_AT(b, 8) | L0_BYTE_AT(c, 16) | L0_BYTE_AT(d, 24)) ^
                     0x80808080u;
        x += line->stride;
    } while (++to != (const uint32_t *)end);
}

static void l0_list_quads_s8(l0_job *job, const int32_t *planes)
{
    L0_QUADS_S8(job, planes);
}
