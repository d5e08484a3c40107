/* Says whether this compiler gives the model's outputs. */
#include <stdio.h>

#include "model.h"

static uint64_t memory[MODEL_SELF_TEST_BYTES / 8];

int main(void)
{
    const int failed = model_self_test(memory);
    puts(failed ? "Self-test: FAILED" : "Self-test: passed");
    return failed;
}
