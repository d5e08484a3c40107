// needs: wide clamp rescale rescale_long
// flash: $flash
/* The inputs of $lanes pixel(s) are interleaved, and `pixels` of those are wanted. An output's head
 * has its number of weights and its shift, its bias, and its multiplier. A multiplier of 16 bits
 * shares its word with the upper part of the bias. */
L0_APART void $name(const l0_wide *layer, const int16_t *in, int16_t *out,
                    int32_t pixels)
{
    const int8_t *weights = (const int8_t *)layer->weights;
    const uint8_t *hops = layer->hops;
    const uint32_t *head = layer->heads;
    int32_t output, member = 0, lane;
    for (output = 0; output < layer->outputs; output++, member++, head += 3) {
        const uint32_t low = L0_READ(head[1]), last = L0_READ(head[2]);
        const int32_t shift = (int8_t)L0_READ(head[0]);
        const int64_t bias = $bias;
        int64_t totals[$lanes] = {$biases};
        uint32_t count = L0_READ(head[0]) >> 8;
        const int16_t *x;
        if (member == layer->group_outputs) in += $lanes * layer->length, member = 0;
        for (x = in; count;) {
            const uint32_t part = count < 511 ? count : 511; /* Its sum stays within 32 bits. */
            const int8_t *const end = weights + part;
            int32_t sums[$lanes] = {0}, weight;
            if (hops) {
                do x += $lanes * L0_READ(*hops++), weight = L0_READ(*weights++), $products;
                while (weights != end);
            } else {
                do weight = L0_READ(*weights++), $products, x += $lanes;
                while (weights != end);
            }
            $additions;
            count -= part;
        }
        for (lane = 0; lane < pixels; lane++) {
            const int32_t result = $result;
            out[lane * layer->outputs + output] = (int16_t)l0_clamp(result, layer->low, layer->high);
        }
    }
}
