// needs: direct
/* A depthwise convolution, a pixel and four channels at a time. Those have four biases, their
 * weights, four multipliers and a word of shifts. The last four may overlap those before.
 *
 * The first tap has a word of weights. Each two further taps have a word for the first two channels
 * and one for the others. Taps of weight 0 fill the window up to 1 more than a multiple of four. */
#define L0_MOST_TAPS 25

/* Pixels side by side, whose windows are alike. The assembly knows this order. */
typedef struct {
    const int8_t *const *taps; /* where each reads, but for `at`, which is 0 at the first channel */
    int32_t zero;
    int8_t *output;
    int32_t count, stride, channels; /* `at` moves by the stride from pixel to pixel */
    const uint32_t *weights;
    const int8_t *const *end;
} l0_pixels;
