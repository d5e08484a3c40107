// needs: rescale
/* A convolution that skips its zeros works on one strip of output rows at a time:
 *
 * 1. The strip's inputs are staged as a plane of words for each channel, with their padding. A word
 *    has two or four lanes, each for a pixel of another part of the strip, so one multiplication
 *    serves several pixels.
 * 2. One output channel's non-zero weights are decoded into a list of (hop, weight). The hop leads
 *    from the last weight's input to this one's.
 * 3. The list is run over each block of four adjacent words, which gives an output for each lane.
 */
#ifdef L0_DSP
#define L0_WEIGHT(w) ((w) * scale)
#else
#define L0_WEIGHT(w) ((void)scale, (w))
#endif
#ifdef L0_M0
#define L0_ADVANCE 16 /* Its loads move on by a block, which the next hop takes back. */
#else
#define L0_ADVANCE 0
#endif

/* A block is its offset in a plane, and then the offsets of its outputs, last lane first. With two
 * lanes it has this many words. */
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
    int32_t scale; /* of the weights in the list, with the DSP instructions */
    int32_t run;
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

/* A line of words to stage. Each lane reads a row of the input. One of padding has no bytes. */
typedef struct {
    struct {
        const int8_t *row;
        uint32_t bytes;
        int32_t x;
    } lanes[4];
    const int8_t *blank;
    int32_t channels, stride; /* bytes to stage of each pixel, and from one pixel to the next */
    int32_t apart;            /* words from one channel's plane to the next */
} l0_line;

/* As unsigned, a negative place is outside its row too. */
L0_INLINE const int8_t *l0_lane_pixel(const l0_line *line, int32_t lane, int32_t x)
{
    x += line->lanes[lane].x;
    return (uint32_t)x < line->lanes[lane].bytes ? line->lanes[lane].row + x : line->blank;
}

typedef struct {
    const void *tables; /* what the decoder needs beside the weights */
    const uint8_t *weights;
    l0_decoder *decode;
    void (*stage)(const l0_line *line, int32_t *to, const int32_t *end);
    void (*run_list)(l0_job *job, const int32_t *planes);
    l0_axis y, x;
    int8_t in_zero, out_zero;
    uint8_t down, across; /* The strip is cut into 2^down by 2^across parts, one for each lane. */
    uint8_t run;          /* with four lanes, the most weights whose sums cannot overflow */
    uint8_t ending;       /* L0_RECTIFIED if outputs below out_zero get clamped, or L0_SIGNED */
    uint16_t in_channels, out_channels, group_inputs, group_outputs;
    uint16_t staged_channels;
    l0_size in_height, in_width, out_width;
    l0_size strip_rows;
    l0_size pitch, plane; /* words in a row of a plane, and in a plane */
    l0_size offsets_at, blocks_end; /* words into the scratch space */
} l0_conv;
