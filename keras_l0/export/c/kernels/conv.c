/* An output channel's weights start with a byte: 32 plus its shift, and these flags. Then come
 * parts, each with two bytes that count its units. A part's sums cannot overflow their lanes. */
#define L0_UNUSUAL 0x40  /* several parts, or a shift or a bias too large for the quick ending */
#define L0_CONSTANT 0x80 /* no parts: the bias is the output */
#define L0_MORE 0x8000   /* in a count: another part follows */

L0_APART void l0_conv_finish(const int32_t *blocks, const uint32_t *totals, int32_t multiplier,
                             int32_t shift, int32_t zero, int8_t *output)
{
    while (*blocks++ >= 0) {
        const int32_t *const end = blocks + 8;
        do output[*blocks++] = l0_requantize(*totals++, multiplier, shift, zero);
        while (blocks != end);
    }
}

/* Computes one group's output channels for a strip, and returns where their weights end. */
L0_INLINE const uint8_t *l0_conv_group(const l0_conv *conv, const uint8_t *weights,
                                       const uint32_t *scales, const int32_t *planes,
                                       const int32_t *blocks, int8_t *output, int32_t pixels,
                                       int32_t *scratch)
{
    const int8_t *const last = output + conv->group_outputs;
    int32_t *const list = scratch + conv->list_at;
    l0_cursor cursor;
    cursor.stream = weights;
    for (; output != last; output++, scales += 2) {
        const uint32_t head = *cursor.stream++;
        const int32_t shift = (int32_t)(head & 63) - 32;
        uint32_t count, *totals;
        int32_t i;
        if (head & L0_CONSTANT) {
            const int32_t step = conv->out_channels, value = (int32_t)scales[0];
            for (i = (pixels - 1) * step; i >= 0; i -= step) output[i] = (int8_t)value;
            continue;
        }
        cursor.offsets = scratch + conv->offsets_at;
#ifdef L0_DSP
        if (!(head & L0_UNUSUAL)) {
            l0_job job;
            count = cursor.stream[0] | (uint32_t)cursor.stream[1] << 8;
            cursor.stream += 2;
            job.list = list;
            job.end = conv->decode(&cursor, count, list);
            list[0] += (int32_t)(uintptr_t)planes;
            job.ending = conv->rectified ? L0_RECTIFIED : L0_SIGNED;
            job.bias = (int32_t)(2 * scales[0] - 0x800000);
            job.multiplier = (int32_t)scales[1];
            job.rounding = (int32_t)((uint32_t)(2 * conv->out_zero + 1) << (shift - 1));
            job.shift = shift;
            job.blocks = blocks;
            job.output = output;
            l0_run_job(&job);
            continue;
        }
#endif
        totals = (uint32_t *)scratch + conv->totals_at;
        for (i = 0; blocks[i] >= 0; i += L0_BLOCK_WORDS, totals += 8) {
            const uint32_t bias = scales[0];
            totals[0] = totals[1] = totals[2] = totals[3] = bias;
            totals[4] = totals[5] = totals[6] = totals[7] = bias;
        }
        totals = (uint32_t *)scratch + conv->totals_at;
        do {
            count = cursor.stream[0] | (uint32_t)cursor.stream[1] << 8;
            cursor.stream += 2;
            l0_accumulate(list, conv->decode(&cursor, count & (L0_MORE - 1), list), planes, blocks,
                          totals);
        } while (count & L0_MORE);
        l0_conv_finish(blocks, totals, (int32_t)scales[1], shift, conv->out_zero, output);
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
