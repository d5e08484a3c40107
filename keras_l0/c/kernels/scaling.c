/* A step of the arithmetic on a float input or output. Its values repeat along the tensor. */
typedef struct {
    const float *values;
    int32_t count; /* 0 ends a list of steps */
    char symbol;   /* + * / as in C, > for at least, and < for at most */
} l0_scaling;

static float l0_scale(float start, int32_t index, const l0_scaling *step)
{
    volatile float x = start; /* Each step rounds by itself, with no fused multiply-add. */
    for (; step->count; step++) {
        const float value = step->values[index % step->count];
        if (step->symbol == '+') x = x + value;
        else if (step->symbol == '*') x = x * value;
        else if (step->symbol == '/') x = x / value;
        else if (step->symbol == '>' ? x < value : x > value) x = value;
    }
    return x;
}
