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


def few_bits(model, bits):
    """Rounds each output's weights to multiples of a step of its own. Returns the multiples."""
    found = []
    for kernel in (x for x in model.weights if x.name == "kernel"):
        values = kernel.numpy()
        peaks = np.abs(values).max(axis=tuple(range(values.ndim - 1)))
        steps = np.maximum(peaks, 1e-6) / 2 ** (bits - 1)
        found.append(np.rint(values / steps))
        kernel.assign(found[-1] * steps)
    return found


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


def run_file(path, x):
    """Real numbers in and out, whichever types the file's one input and output have."""
    interpreter, rows = Interpreter(str(path)), []
    interpreter.allocate_tensors()
    (source,), (end,) = interpreter.get_input_details(), interpreter.get_output_details()
    if source["dtype"] == np.int8:
        scale, zero = source["quantization"]
        x = np.clip(np.rint(x / scale) + zero, -128, 127).astype(np.int8)
    for row in x:
        interpreter.set_tensor(source["index"], row[None])
        interpreter.invoke()
        rows.append(interpreter.get_tensor(end["index"]))
    scale, zero = end["quantization"]
    return (np.concatenate(rows).astype("f") - zero) * (scale or 1)


def operators(path):
    """Each operator of the main graph: its name, and its inputs and outputs as the schema's."""
    file = parse(path)
    names = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
    graph, found = file.subgraphs[0], []
    for op in graph.operators:
        code = file.operatorCodes[op.opcodeIndex]
        name = code.customCode.decode() if code.customCode else names[code.builtinCode]
        ends = ([graph.tensors[x] for x in side if x >= 0] for side in (op.inputs, op.outputs))
        found.append((name, *ends))
    return found


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


def errors(got, wanted):
    """For each column, the root mean square error over its spread."""
    wanted = np.asarray(wanted)
    return np.sqrt(np.mean((got - wanted) ** 2, axis=0)) / wanted.std(axis=0)
