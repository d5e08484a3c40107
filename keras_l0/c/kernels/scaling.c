/* An operation of the arithmetic on a float input or output. Its values repeat along the tensor. */
typedef struct {
    const float *values;
    int32_t count; /* 0 ends a list of them */
    char symbol;   /* + * / as in C, > for at least, and < for at most */
} l0_scaling;

static float l0_scale_f32(float start, int32_t index, const l0_scaling *op)
{
    volatile float x = start; /* Each one rounds by itself, with no fused multiply-add. */
    for (; op->count; op++) {
        const float value = op->values[index % op->count];
        if (op->symbol == '+') x = x + value;
        else if (op->symbol == '*') x = x * value;
        else if (op->symbol == '/') x = x / value;
        else if (op->symbol == '>' ? x < value : x > value) x = value;
    }
    return x;
}
