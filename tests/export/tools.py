"""Runs and reads exported files with none of the package's code."""

import keras
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from helpers import randomize

import keras_l0

SHARES = {None: 1e-4, "float16": 3e-3, "int8_weights": 0.03, "int8": 0.1}


def pruned(*stack, shape=(64,), dtype="float32", sparsity=0.9):
    model = randomize(keras.Sequential([keras.Input(shape, dtype=dtype), *stack]))
    keras_l0.prune(model, sparsity=sparsity, method="layerwise")
    return model


def run_micro(path, x, arena=2**20):
    from tflite_micro.python.tflite_micro import runtime

    interpreter, rows = runtime.Interpreter.from_file(str(path), arena_size=arena), []
    for row in x:
        interpreter.set_input(row[None], 0)
        interpreter.invoke()
        rows.append(interpreter.get_output(0).copy())
    return np.concatenate(rows)


def run_batch(path, x):
    """Resizes the file to take all of `x` at once."""
    runner = Interpreter(str(path)).get_signature_runner()
    (name,) = runner.get_input_details()
    return runner(**{name: x})["output_0"]


def parse(path):
    return schema.ModelT.InitFromPackedBuf(path.read_bytes(), 0)
