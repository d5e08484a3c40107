// needs: windows conv_types conv_strip
// flash: 490
// stack: 512
#ifdef L0_UNUSUAL_ROWS
/* Adds up such a channel's parts in totals, and only then rounds. The first part is decoded. */
L0_APART void l0_conv_unusual(const l0_conv *conv, l0_cursor *cursor, l0_job *job, uint32_t head,
                              const int32_t *planes, uint32_t *totals, int8_t *output)
{
    const uint32_t bias = job->bias;
    const int32_t *blocks;
    uint32_t count = 0;
    for (blocks = job->blocks; *blocks >= 0; blocks += L0_BLOCK_WORDS) count += 8;
    memset(totals, 0, (size_t)count * sizeof *totals);
    job->output = totals;
    job->ending = L0_TOTALS;
    job->rounding = 0;
    for (;; head = conv->decode(cursor, job)) {
        job->bias = 0;
        conv->run_list(job, planes);
        if (!(head & L0_MORE)) break;
    }
    job->ending = conv->ending;
    for (blocks = job->blocks; *blocks++ >= 0;) {
        for (count = 8; count; count--)
            output[*blocks++] =
                l0_requantize(bias + *totals++, job->multiplier, job->shift, conv->out_zero);
    }
}
#endif

/* Computes one group's output channels for a strip, and returns where the next group's start. */
L0_INLINE int8_t *l0_conv_group(const l0_conv *conv, l0_cursor *cursor, l0_job *job,
                                const int32_t *planes, int8_t *output, int32_t pixels,
                                int32_t *scratch)
{
    const int8_t *const last = output + conv->group_outputs;
    do {
        uint32_t head;
        cursor->offsets = scratch + conv->offsets_at;
        head = conv->decode(cursor, job);
        if (head == L0_CONSTANT) {
            const int32_t stride = conv->out_channels, value = (int32_t)job->bias;
            int32_t i = pixels * stride;
            do output[i -= stride] = (int8_t)value;
            while (i);
            continue;
        }
        job->shift = (int32_t)(head & 63) - 32;
#ifdef L0_UNUSUAL_ROWS
        if (head & L0_UNUSUAL) {
            const int32_t totals = conv->blocks_end + ((conv->staged_channels + 3) >> 2);
            l0_conv_unusual(conv, cursor, job, head, planes, (uint32_t *)scratch + totals, output);
            continue;
        }
#endif
        job->rounding = l0_rounding(conv->out_zero, job->shift);
        job->output = output;
        conv->run_list(job, planes);
    } while (++output != last);
    return output;
}

/* Computes `left` rows from `top` on. The input starts at the first row that they read. The scratch
 * space has the planes, the offsets, the list, the blocks, a pixel of padding and any totals. The
 * output may trail the input in the same bytes. */
L0_APART void l0_conv_s8(const l0_conv *conv, const int8_t *input, int8_t *output, int32_t *scratch,
                         int32_t top, int32_t left)
{
    uint32_t *const blank = (uint32_t *)scratch + conv->blocks_end;
    const int32_t origin = top * conv->y.stride - conv->y.padding;
    /* Lanes that have no output must not read rows after the last window, which may not be held. */
    const int32_t end = origin + (left - 1) * conv->y.stride +
                        (int32_t)(conv->y.taps - 1) * conv->y.dilation + 1;
    const int32_t held = end < 0 ? 0 : end < conv->in_height ? end : conv->in_height;
    const uint32_t height = l0_rows_left(held, origin);
    int32_t y = origin < 0 ? origin : 0, rows = INT32_MAX, word = (conv->staged_channels - 1) >> 2;
    l0_cursor cursor;
    l0_job job;
    l0_line line;
    line.blank = (const int8_t *)blank;
    line.apart = (int32_t)conv->plane * conv->y.phases * conv->x.phases;
    job.run = conv->run, job.scale = conv->run ? 1 : 512;
    cursor.tables = conv->tables;
    job.ending = conv->ending;
    do blank[word] = (uint8_t)conv->in_zero * 0x01010101u;
    while (word--);
    job.list = l0_conv_offsets(conv, scratch + conv->offsets_at);
    do {
        const int32_t *planes = scratch;
        int8_t *to = output;
        int32_t in = 0, staged = 0;
        cursor.stream = conv->weights;
        cursor.at = 0;
        if (left < rows) {
            rows = left < conv->strip_rows ? left : conv->strip_rows;
            job.blocks = l0_conv_blocks(conv, rows, scratch + conv->blocks_end);
        }
        do {
            if (in == staged) {
                staged += conv->staged_channels;
                if (staged > conv->in_channels) staged = conv->in_channels;
                line.channels = staged - in;
                l0_conv_stage(conv, &line, input + in, height, y, rows, scratch);
                planes = scratch;
            }
            to = l0_conv_group(conv, &cursor, &job, planes, to, rows * conv->out_width, scratch);
            planes += conv->group_inputs * line.apart;
        } while ((in += conv->group_inputs) < conv->in_channels);
        output += rows * conv->out_width * conv->out_channels, y += rows * conv->y.stride;
    } while (left -= rows);
}
