// Checks the model on this board, and then classifies readings of an analog pin again and again.
//
// Write model.c and model.h into this folder, with `keras_l0.export_c(model, ".../model.c", ...)`.
#include "model.h"

// The number of values in a shape such as {1, 24, 3}.
constexpr long input_shape[] = MODEL_INPUT_SHAPE, output_shape[] = MODEL_OUTPUT_SHAPE;
template <size_t N> constexpr long values(const long (&shape)[N], size_t axis = 0) {
  return axis == N ? 1 : shape[axis] * values(shape, axis + 1);
}

// The self-test is over before the first run, so the two share their memory.
static union {
  uint64_t self_test[MODEL_SELF_TEST_BYTES / 8];
  struct {
    uint64_t arena[MODEL_FLOAT_ARENA_BYTES / 8];
    float input[values(input_shape)], output[values(output_shape)];
  };
} memory;

void setup() {
  Serial.begin(115200);
  while (!Serial) {}
  Serial.print(F("Self-test: "));
  Serial.println(model_self_test(memory.self_test) == 0 ? F("passed") : F("FAILED"));
}

void loop() {
  // Read your own sensor here, in the units that the model was trained on.
  for (float &value : memory.input) value = analogRead(A0) / 1023.0f;

  const unsigned long start = micros();
  model_run_float(memory.input, memory.output, memory.arena);
  const unsigned long spent = micros() - start;

  long best = 0;
  for (long i = 1; i < values(output_shape); i++) {
    if (memory.output[i] > memory.output[best]) best = i;
  }
  Serial.print(F("Class: "));
  Serial.print(best);
  Serial.print(F(", in microseconds: "));
  Serial.println(spent);
  delay(500);
}
