/* An operation of the arithmetic on a float input or output. Its values repeat along the tensor. */
typedef struct {
    const float *values;
    int32_t count; /* 0 ends a list of them */
    char symbol;   /* + * / as in C, > for at least, and < for at most */
} l0_scaling;

static float l0_scale_f32(float start, int32_t index, const l0_scaling *op)
{
    volatile float x = start; /* Each one rounds by itself, with no fused multiply-add. */
    for (; L0_READ(op->count); op++) {
        const float *const values = L0_READ_POINTER(op->values);
        const float value = L0_READ_FLOAT(values[index % L0_READ(op->count)]);
        const char symbol = L0_READ(op->symbol);
        if (symbol == '+') x = x + value;
        else if (symbol == '*') x = x * value;
        else if (symbol == '/') x = x / value;
        else if (symbol == '>' ? x < value : x > value) x = value;
    }
    return x;
}
