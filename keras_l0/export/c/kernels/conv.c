/* An output channel's weights start with a byte: 32 plus its shift, and these flags. Then come
 * parts, each with two bytes that count its units. A part's sums cannot overflow their lanes. */
#define L0_UNUSUAL 0x40  /* several parts, or a shift or a bias too large for the quick ending */
#define L0_CONSTANT 0x80 /* no parts: the bias is the output */
#define L0_MORE 0x8000   /* in a count: another part follows */

/* Adds up such a channel's parts in the totals at `job->output`, and only then rounds. */
L0_APART void l0_conv_unusual(const l0_conv *conv, l0_cursor *cursor, l0_job *job,
                              const int32_t *planes, uint32_t bias, int8_t *output)
{
    const uint32_t *totals = (const uint32_t *)job->output;
    const int32_t *blocks;
    uint32_t count = 0;
    for (blocks = job->blocks; *blocks >= 0; blocks += L0_BLOCK_WORDS) count += 8;
    memset(job->output, 0, count * sizeof *totals);
    job->ending = L0_TOTALS;
    job->rounding = 0;
    do {
        count = cursor->stream[0] | (uint32_t)cursor->stream[1] << 8;
        cursor->stream += 2;
        job->end = conv->decode(cursor, count & (L0_MORE - 1), job->list);
        job->bias = 0;
        l0_run(job, planes);
    } while (count & L0_MORE);
    for (blocks = job->blocks; *blocks++ >= 0;) {
        for (count = 8; count; count--)
            output[*blocks++] =
                l0_requantize(bias + *totals++, job->multiplier, job->shift, conv->out_zero);
    }
}

/* Computes one group's output channels for a strip, and returns where their weights end. */
L0_INLINE const uint8_t *l0_conv_group(const l0_conv *conv, const uint8_t *weights,
                                       const uint32_t *scales, const int32_t *planes,
                                       const int32_t *blocks, int8_t *output, int32_t pixels,
                                       int32_t *scratch)
{
    const int8_t *const last = output + conv->group_outputs;
    l0_cursor cursor;
    l0_job job;
    cursor.stream = weights;
    job.list = scratch + conv->list_at;
    job.blocks = blocks;
    for (; output != last; output++, scales += 2) {
        const uint32_t head = *cursor.stream++;
        uint32_t count;
        if (head & L0_CONSTANT) {
            const int32_t step = conv->out_channels, value = (int32_t)scales[0];
            int32_t i;
            for (i = (pixels - 1) * step; i >= 0; i -= step) output[i] = (int8_t)value;
            continue;
        }
        cursor.offsets = scratch + conv->offsets_at;
        job.multiplier = (int32_t)scales[1];
        job.shift = (int32_t)(head & 63) - 32;
        if (head & L0_UNUSUAL) {
            job.output = scratch + conv->totals_at;
            l0_conv_unusual(conv, &cursor, &job, planes, scales[0], output);
            continue;
        }
        count = cursor.stream[0] | (uint32_t)cursor.stream[1] << 8;
        cursor.stream += 2;
        job.end = conv->decode(&cursor, count, job.list);
        job.ending = conv->rectified ? L0_RECTIFIED : L0_SIGNED;
        job.bias = scales[0];
        job.rounding = (int32_t)((uint32_t)(2 * conv->out_zero + 1) << (job.shift - 1));
        job.output = output;
        l0_run(&job, planes);
    }
    return cursor.stream;
}

/* The scratch space starts with the planes. The output may trail the input in the same bytes. */
L0_APART void l0_convolve(const l0_conv *conv, const int8_t *input, int8_t *output, void *space)
{
    int32_t *const scratch = (int32_t *)space;
    int8_t *const blank = (int8_t *)(scratch + conv->blocks_end);
    const int32_t group_words = conv->group_inputs * conv->y.phases * conv->x.phases * conv->plane;
    const int32_t *blocks = 0;
    int32_t top, rows = 0;
    memset(blank, conv->in_zero, conv->staged_channels);
    l0_conv_offsets(conv, scratch + conv->offsets_at);
    for (top = 0; top < conv->out_height; top += rows) {
        const int32_t left = conv->out_height - top;
        const uint8_t *weights = conv->weights;
        const int32_t *planes = scratch;
        int32_t in = 0, out = 0, staged = 0;
        if (!top || left < rows) {
            rows = left < conv->strip_rows ? left : conv->strip_rows;
            blocks = l0_conv_blocks(conv, rows, scratch + conv->blocks_end);
        }
        for (; in < conv->in_channels; in += conv->group_inputs, out += conv->group_outputs) {
            if (in == staged) {
                staged += conv->staged_channels;
                if (staged > conv->in_channels) staged = conv->in_channels;
                l0_conv_stage(conv, input + in, blank, top, rows, staged - in, scratch);
                planes = scratch;
            }
            weights = l0_conv_group(conv, weights, conv->scales + 2 * out, planes, blocks,
                                    output + out, rows * conv->out_width, scratch);
            planes += group_words;
        }
        output += rows * conv->out_width * conv->out_channels;
    }
}
