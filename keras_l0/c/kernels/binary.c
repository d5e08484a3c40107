// needs: rescale
/* An operator on two rows of `count` values. A stride of 0 repeats one value. */
typedef struct {
    int32_t a_stride, b_stride;
    int32_t a_zero, a_multiplier, a_shift;
    int32_t b_zero, b_multiplier, b_shift;
    int32_t out_zero, multiplier, shift;
} l0_binary;

/* The copy of the settings stays in registers, since stores of bytes could change the original. */
#define L0_BINARY(name, result)                                                                  \
    L0_APART void name(const l0_binary *settings, const int8_t *a, const int8_t *b, int8_t *out, \
                       int32_t count)                                                            \
    {                                                                                            \
        const l0_binary op = *settings;                                                          \
        const int8_t *const end = out + count;                                                   \
        do {                                                                                     \
            const int32_t x = *a - op.a_zero, y = *b - op.b_zero;                                \
            *out++ = (result);                                                                   \
            a += op.a_stride, b += op.b_stride;                                                  \
        } while (out != end);                                                                    \
    }
#define L0_A(x) l0_rescale(x, op.a_multiplier, op.a_shift)
#define L0_B(y) l0_rescale(y, op.b_multiplier, op.b_shift)
#define L0_OUT(sum) l0_requantize((uint32_t)(sum), op.multiplier, op.shift, op.out_zero)
