"""Runs the self-test on this computer, to learn what a board must give."""

import numpy as np

from keras_l0.c.measuring import end_values, toolchain
from keras_l0.c.planning.arena import Plan
from keras_l0.c.writing import emitter, header, self_test
from keras_l0.c.writing.self_test import SelfTest

_ROWS = 5
"""Of made-up inputs, whose range the test's own noise takes."""
_MAIN = f"""
#include <stdio.h>
#include <stdlib.h>

int main(void)
{{
    int8_t *memory = calloc(MODEL_SELF_TEST_BYTES, 1);
    uint32_t sum = {self_test.RUNS}(memory);
    FILE *out = fopen("outputs", "wb");
    fwrite(memory, 1, MODEL_SELF_TEST_BYTES, out), fwrite(&sum, 4, 1, out);
    return fclose(out);
}}
"""


def recorded(plan: Plan) -> SelfTest | None:
    """None if there is no compiler for this computer."""
    if (compiler := toolchain.host_compiler()) is None:
        return None
    network, at = plan.network, self_test.offsets(plan)
    ranges = [(float(x.min()), float(x.max())) for x in end_values.made_up(network, _ROWS)]
    files = {
        "model.h": header.write("model", plan, at["end"]),
        "main.c": emitter.write("model", "model.h", plan, SelfTest(ranges)) + _MAIN,
    }
    memory = toolchain.run_program({x: y.encode() for x, y in files.items()}, compiler)
    outputs = [
        np.frombuffer(memory, network.dtype(end), end.buffer.size, at[name])
        for name, end in list(network.ends.items())[len(network.inputs) :]
    ]
    return SelfTest(ranges, int(np.frombuffer(memory[-4:], np.uint32)[0]), outputs)
