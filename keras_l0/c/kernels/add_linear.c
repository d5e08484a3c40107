// flash: 160
/* An addition or subtraction with one rounding. The generator found these factors, and checked
 * that they give TFLite Micro's result for all 65,536 pairs of inputs. */
typedef struct {
    int32_t a_factor, b_factor, offset, shift;
} l0_linear;

L0_APART void l0_add_linear_s8(const l0_linear *op, const int8_t *a, const int8_t *b, int8_t *out,
                               int32_t count)
{
    const int32_t a_factor = op->a_factor, b_factor = op->b_factor;
    const int32_t offset = op->offset, shift = op->shift;
    const int8_t *const end = out + count;
    int32_t odd = count & 3;
#define L0_SUM(i) out[i] = l0_saturate((offset + a[i] * a_factor + b[i] * b_factor) >> shift)
    for (; odd; odd--, a++, b++, out++) L0_SUM(0);
    for (; out != end; a += 4, b += 4, out += 4) L0_SUM(0), L0_SUM(1), L0_SUM(2), L0_SUM(3);
}
