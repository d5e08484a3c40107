/* Classifies one input, and prints the class and what that took. */
#include "board.h"
#include "model.h"

extern const float reading[];
extern const uint32_t reading_bytes;

static uint64_t arena[MODEL_ARENA_BYTES / 8];

/* A model that scales its inputs or outputs in float32 has only the function on floats. */
#ifdef MODEL_FLOAT_ONLY
#define RUN model_run_float
#else
#define RUN model_run
#endif

#ifdef MODEL_OUTPUT_SCALE
static int8_t output[MODEL_OUTPUT_BYTES];
#else
static float output[MODEL_OUTPUT_BYTES];
#endif

#ifdef MODEL_INPUT_SCALE
static int8_t quantize(float real)
{
    const float steps = real / MODEL_INPUT_SCALE + MODEL_INPUT_ZERO_POINT + 128;
    return (int8_t)(steps >= 255 ? 127 : steps > 0 ? (int32_t)(steps + 0.5f) - 128 : -128);
}
#endif

static void print(const char *title, uint32_t number)
{
    char digits[12] = {[10] = '\n'}, *first = digits + 10;
    do *--first = (char)('0' + number % 10);
    while (number /= 10);
    board_print(title);
    board_print(first);
}

int main(void)
{
    uint32_t best = 0, start, spent;
    if (reading_bytes != MODEL_INPUT_BYTES * sizeof(float)) {
        print("input.bin must hold this many values in float32: ", MODEL_INPUT_BYTES);
        return 1;
    }
#ifdef MODEL_INPUT_SCALE
    static int8_t input[MODEL_INPUT_BYTES];
    for (uint32_t i = 0; i < MODEL_INPUT_BYTES; i++) input[i] = quantize(reading[i]);
#else
    const float *const input = reading;
#endif

    start = board_instructions();
    RUN(input, output, arena);
    spent = board_instructions() - start;

    for (uint32_t i = 1; i < MODEL_OUTPUT_BYTES; i++) best = output[i] > output[best] ? i : best;
    print("Class: ", best);
    print("Instructions: ", spent);
    return 0;
}
