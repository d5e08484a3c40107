// needs: direct
/* A convolution with few zeros works on a tile of four output pixels at a time:
 *
 * 1. The inputs under their windows are widened to 16 bits, four words for each two of them.
 * 2. Each pair of output channels goes through those words, which gives eight outputs.
 *
 * A pair has two biases, a word of weights for each two inputs, two multipliers, and a word whose
 * bytes are the two shifts and how many channels later the next pair starts: 0 after the last.
 * A word of weights has both channels' for the first input, and then for the second. */

/* The assembly knows this order. */
typedef struct {
    const int32_t *inputs;
    int32_t pairs; /* of inputs */
    const int32_t *end;
    int32_t zero;
    int8_t *output;
    int32_t later[3]; /* where the other pixels' outputs are, after the first one's */
    const uint32_t *weights;
} l0_tile;
