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
    const int32_t across = conv->across, lanes = 1 << (conv->down + across);
    const int32_t height = ((rows - 1) >> conv->down) + 1, channels = conv->out_channels;
    struct {
        int32_t rows, columns, at;
    } parts[4], *part = parts;
    int32_t y = 0, x = 0, lane, *to;
    for (lane = 0; lane < lanes; lane++, part++) {
        const int32_t top = (lane >> across) * height, left = (lane & ((1 << across) - 1)) * width;
        part->rows = rows - top < height ? rows - top : height;
        part->columns = full - left < width ? full - left : width;
        part->at = (top * full + left) * channels;
    }
    *--blocks = -1;
    do {
        to = blocks;
        blocks -= 4 * lanes + 1;
        blocks[0] = 4 * (y * pitch + x);
        do {
            const int32_t at = (y * full + x) * channels;
            part = parts;
            do *--to = y < part->rows && x < part->columns ? at + part->at : 0;
            while (++part != parts + lanes);
            if (++x == pitch) x = 0, y++;
        } while (to != blocks + 1);
        if (x >= width) x = 0, y++;
    } while (y < height);
    return blocks;
}

/* Stages the line's channels for `rows` output rows, whose first window starts at row `top` of the
 * input's `in_height`. */
L0_APART void l0_conv_stage(const l0_conv *conv, l0_line *line, const int8_t *input,
                            uint32_t in_height, int32_t top, int32_t rows, int32_t *planes)
{
    const int32_t pitch = conv->pitch, across = conv->across, channels = conv->in_channels;
    const int32_t height = ((rows - 1) >> conv->down) + 1, lines = height + conv->y.halo;
    const int32_t row = conv->in_width * channels, down = conv->y.stride;
    /* A single column, as in a sequence, is staged as one line. */
    const int32_t is_column = conv->out_width == 1 && conv->x.taps == 1 && !conv->x.padding;
    int32_t y_phase = 0, x_phase = 0, at = 0, lane;
    line->stride = is_column ? down * row : conv->x.stride * channels;
    do { /* One loop over the phases and their lines is less code than three. */
        const int32_t x = (x_phase * conv->x.phase_gap - conv->x.padding) * channels;
        const int32_t first = top + y_phase * conv->y.phase_gap + at * down;
        int32_t *const to = planes + at * pitch;
        for (lane = 0; lane < 1 << (conv->down + across); lane++) {
            const int32_t y = first + (lane >> across) * height * down;
            const int32_t words = (lane & ((1 << across) - 1)) * (pitch - conv->x.halo);
            const uint32_t held = is_column ? in_height : (uint32_t)y < in_height;
            line->lanes[lane].row = is_column || !held ? input : input + y * row;
            line->lanes[lane].bytes = held * (uint32_t)row;
            line->lanes[lane].x = is_column ? y * row : x + words * line->stride;
        }
        at = is_column ? lines : at + 1;
        conv->stage(line, to, planes + at * pitch);
        if (at < lines) continue;
        at = 0, planes += conv->plane;
        if (++x_phase == conv->x.phases) x_phase = 0, y_phase++;
    } while (y_phase < conv->y.phases);
}
