/* A convolution works on one strip of output rows at a time:
 *
 * 1. The strip's inputs are staged as a plane of words for each channel, with their padding. A
 *    word holds two pixels, one from each half of the strip, so one multiplication serves both.
 * 2. One output channel's non-zero weights are decoded into a list of (hop, weight). The hop
 *    leads from the last weight's input to this one's.
 * 3. The list is run over each block of four adjacent words, which gives eight outputs.
 */
#if defined(L0_DSP)
/* The product's two sums then part at bit 32. */
#define L0_PAIR(a, b) ((a) + (b) * 0x800000)
#define L0_WEIGHT(w) ((w) * 512)
#define L0_ADVANCE 0
#elif defined(L0_M0)
/* The low pixel is positive, so that it borrows from the high one just when the weight is not. */
#define L0_PAIR(a, b) ((a) + 129 + (b) * 0x10000)
#define L0_WEIGHT(w) (w)
#define L0_ADVANCE 16 /* Its loads move on by a block, which the next hop takes back. */
#else
#define L0_PAIR(a, b) ((a) + (b) * (int32_t)0x10000)
#define L0_WEIGHT(w) (w)
#define L0_ADVANCE 0
#endif

/* A block is its offset in a plane, and then the offsets of its outputs, last pixel first. */
#define L0_BLOCK_WORDS 9

#define L0_APPEND(offset, weight) \
    (list[0] = (offset) - last, list[1] = L0_WEIGHT(weight), last = (offset) + L0_ADVANCE, \
     list += 2)

/* What becomes of the sums: outputs with none below the zero point, any outputs, or totals. */
enum { L0_RECTIFIED, L0_SIGNED, L0_TOTALS };

/* One list to run over a strip. The assembly knows this order. */
typedef struct {
    int32_t *list;
    int32_t *end; /* The word there is free. */
    int32_t ending;
    uint32_t bias;
    int32_t multiplier;
    int32_t rounding; /* half of the last place, and the zero point, before the shift */
    int32_t shift;
    const int32_t *blocks;
    void *output;
} l0_job;

/* An output channel's weights come in parts, whose sums cannot overflow their lanes. A part's head
 * is 32 plus the channel's shift, with these flags. */
#define L0_UNUSUAL 0x40 /* several parts, or a shift or a bias too large for the quick ending */
#define L0_MORE 0x80    /* another part follows */
#define L0_CONSTANT 0   /* the whole head of a channel with no weights, whose bias is its output */

typedef struct {
    const void *tables;
    const uint8_t *stream;
    uint32_t at;            /* how far the decoder has come, in units of its own */
    const int32_t *offsets; /* where the next weight's input is, in bytes from the first plane */
} l0_cursor;

/* Decodes the next part into the job's list, bias and multiplier, and returns its head. */
typedef uint32_t l0_decoder(l0_cursor *cursor, l0_job *job);

#ifdef L0_LARGE_LAYERS
typedef int32_t l0_size;
typedef uint16_t l0_small;
#else
typedef uint16_t l0_size;
typedef uint8_t l0_small;
#endif

/* Taps that a stride or a dilation sets apart read different phases, each of which is staged as
 * a plane of its own. Adjacent outputs then always read adjacent words. */
typedef struct {
    l0_small taps, stride, dilation, padding;
    l0_small phases, phase_gap; /* phase p starts p * phase_gap inputs in */
    l0_small halo;               /* words that a plane has beyond its outputs */
    l0_small per_tap;            /* whether each tap has a phase to itself */
} l0_axis;

typedef struct {
    const void *tables; /* what the decoder needs beside the weights */
    const uint8_t *weights;
    l0_decoder *decode;
    l0_axis y, x;
    int8_t in_zero, out_zero;
    uint8_t side_by_side; /* whether the halves are left and right, and not top and bottom */
    uint8_t ending;       /* L0_RECTIFIED if outputs below out_zero get clamped, or L0_SIGNED */
    uint16_t in_channels, out_channels, group_inputs, group_outputs;
    uint16_t staged_channels;
    l0_size in_height, in_width, out_width;
    l0_size strip_rows;
    l0_size pitch, plane; /* words in a row of a plane, and in a plane */
    l0_size offsets_at, blocks_end; /* words into the scratch space */
} l0_conv;
