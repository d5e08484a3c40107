// flash: 980
/* Where a tap reads along one axis, given the words from one phase and one output to the next. */
L0_APART int32_t l0_tap_offset(const l0_axis *axis, int32_t tap, int32_t phase, int32_t output)
{
    int32_t distance = tap * axis->dilation, offset = 0;
    if (axis->per_tap) return tap * phase;
    for (; distance >= axis->stride; distance -= axis->stride) offset += output;
    return offset + distance * phase;
}

/* Where each weight of an output channel reads, in the order channel, row, column. Returns the
 * end of those. */
L0_APART int32_t *l0_conv_offsets(const l0_conv *conv, int32_t *offsets)
{
    const int32_t row_phase = conv->x.phases * conv->plane;
    int32_t y = 0, x = 0, taps = 0, channel;
    const int32_t *end;
    do {
        offsets[taps++] = 4 * (l0_tap_offset(&conv->y, y, row_phase, conv->pitch) +
                               l0_tap_offset(&conv->x, x, conv->plane, 1));
        if (++x == conv->x.taps) x = 0, y++;
    } while (y < conv->y.taps);
    channel = 4 * conv->y.phases * row_phase;
    end = offsets + taps * conv->group_inputs;
    for (offsets += taps; offsets != end; offsets++) *offsets = offsets[-taps] + channel;
    return offsets;
}

/* Covers a strip's outputs with blocks, which it writes backwards from `blocks`. The strip's first
 * output is thus stored last, and lanes that lie outside the strip can be aimed at it. */
L0_APART int32_t *l0_conv_blocks(const l0_conv *conv, int32_t rows, int32_t *blocks)
{
    const int32_t full = conv->out_width, pitch = conv->pitch, width = pitch - conv->x.halo;
    const int32_t height = conv->side_by_side ? rows : (rows + 1) >> 1;
    const int32_t down = conv->side_by_side ? 0 : height, right = conv->side_by_side ? width : 0;
    const int32_t channels = conv->out_channels, apart = (down * full + right) * channels;
    int32_t y = 0, x = 0, lane;
    *--blocks = -1;
    do {
        blocks -= L0_BLOCK_WORDS;
        blocks[0] = 4 * (y * pitch + x);
        for (lane = 8; lane; lane -= 2) {
            const int32_t at = (y * full + x) * channels;
            blocks[lane] = y < height && x < width ? at : 0;
            blocks[lane - 1] = y + down < rows && x < width && x + right < full ? at + apart : 0;
            if (++x == pitch) x = 0, y++;
        }
        if (x >= width) x = 0, y++;
    } while (y < height);
    return blocks;
}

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

/* Stages `count` channels for `rows` output rows, whose first window starts at row `top` of the
 * input's `in_height`. `blank` is a pixel of padding. */
L0_APART void l0_conv_stage(const l0_conv *conv, const int8_t *input, uint32_t in_height,
                            const int8_t *blank, int32_t top, int32_t rows, int32_t count,
                            int32_t *planes)
{
    const int32_t pitch = conv->pitch;
    const int32_t apart = (int32_t)conv->plane * conv->y.phases * conv->x.phases;
    const int32_t height = conv->side_by_side ? rows : (rows + 1) >> 1;
    const int32_t channels = conv->in_channels, stride = conv->x.stride * channels;
    const int32_t down = conv->side_by_side ? 0 : height * conv->y.stride;
    const int32_t right = conv->side_by_side ? (pitch - conv->x.halo) * stride : 0;
    const uint32_t row = (uint32_t)(conv->in_width * channels);
    int32_t y_phase = 0, x_phase = 0, line = 0;
    do { /* One loop over the phases and their lines is less code than three. */
        const int32_t y = top + y_phase * conv->y.phase_gap + line * conv->y.stride;
        /* A row outside the input has no bytes. As unsigned, so is a negative place. */
        const uint32_t a_bytes = (uint32_t)y < in_height ? row : 0;
        const uint32_t b_bytes = (uint32_t)(y + down) < in_height ? row : 0;
        const int8_t *const a = input + (uint32_t)y * a_bytes;
        const int8_t *const b = input + (uint32_t)(y + down) * b_bytes;
        int32_t x = (x_phase * conv->x.phase_gap - conv->x.padding) * channels;
        int32_t *to = planes + line * pitch, *const end = to + pitch;
        do {
            l0_stage_pixels((uint32_t)x < a_bytes ? a + x : blank,
                            (uint32_t)(x + right) < b_bytes ? b + (x + right) : blank, count, to,
                            apart);
            x += stride;
        } while (++to != end);
        if (++line < height + conv->y.halo) continue;
        line = 0, planes += conv->plane;
        if (++x_phase == conv->x.phases) x_phase = 0, y_phase++;
    } while (y_phase < conv->y.phases);
}
