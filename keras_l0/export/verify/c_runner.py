"""Runs a lowered model on real numbers, as its function on floats does."""

from collections.abc import Sequence

import numpy as np

from keras_l0 import c
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.c.measuring import end_values, toolchain
from keras_l0.ir import Program
from keras_l0.tflite import litert


def as_batches(program: Program, inputs: Sequence[np.ndarray]) -> list[Batch]:
    """Matrices of inputs, as an interpreter takes them."""
    shapes = [tensor.shape for tensor in program.main.inputs]
    return [list(map(np.reshape, example, shapes)) for example in zip(*inputs, strict=True)]


def run(compiled: c.Compiled, batches: Sequence[Batch]) -> tuple[Outputs, str]:
    """The outputs, and what gave them: the C, or with no compiler its program in LiteRT."""
    plan = compiled.plan
    program = plan.network.program
    network, inputs = plan.network, end_values.from_batches(plan.network, batches)
    if compiler := toolchain.host_compiler():
        reals = end_values.real_outputs(network, toolchain.run_on_host(plan, inputs, compiler))
    else:
        reals = litert.run(program, as_batches(program, inputs))
    outputs = [y.reshape(-1, *end.shape) for end, y in zip(network.outputs, reals, strict=True)]
    return outputs, "C" if compiler else "LiteRT"
