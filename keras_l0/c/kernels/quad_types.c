// needs: conv_types
/* With small weights a word holds four pixels, as unsigned bytes. It is multiplied twice: as it is,
 * and with only its odd bytes. That gives the odd pixels' sums in two halves of a word, and what
 * they leave of the other product gives the even ones'.
 *
 * A half starts from 0x8000. It cannot overflow in a run of `job->run` weights, a multiple of four
 * that the generator has checked. Runs count back from the list's end, so the first may be short.
 * The generator has also taken the bytes' 128 out of the bias. */
#define L0_MOST_RUNS 6
