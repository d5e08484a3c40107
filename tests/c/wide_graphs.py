"""Random graphs with the rarer int8 operators, and any random graph in int16 or float32."""

import functools

import numpy as np
from c import graphs
from c.graphs import ints

from keras_l0.c.rewrites.constants import real_values
from keras_l0.ir import ABSENT, Options, Quantization, Tensor, kernels


def _other(d, x, scale=None):
    shape = d.pick(x.shape, (x.shape[3],), (1,), tuple(d.pick(1, n) for n in x.shape))
    return d.pick(d.constant, d.input)(shape, scale or d.scale(x.quantization.scale))


def _typed(tensor, dtype):
    tensor.dtype, tensor.quantization = np.dtype(dtype), None
    return tensor


def squared_difference(d, x):
    y = _other(d, x)
    after = d.scale(60 * (x.quantization.scale + y.quantization.scale) ** 2)
    return d.add("SQUARED_DIFFERENCE", [x, y], x.shape, after, "SquaredDifference")


def divide(d, x):
    """The reference overflows where it divides by 0, or its quotient is next to that."""
    y = d.constant(d.pick(x.shape, x.shape[3:]), Quantization.of(0.05, d.between(-99, 99)))
    y.data[:] = y.zero_point + d.random.integers(1, 16, y.shape) * d.random.choice([-1, 1], y.shape)
    after = Quantization.of(x.quantization.scale * d.random.uniform(1, 2), d.between(-99, 99))
    return d.add("DIV", [x, y], x.shape, after, "Div", fusedActivationFunction=d.activation())


def _positive(d, x):
    return d.add("ABS", [x], x.shape, Quantization.of(x.quantization.scale, -128))


def rsqrt(d, x):
    return d.add("RSQRT", [_positive(d, x)], x.shape, d.scale(0.003 / x.quantization.scale**0.5))


def log_softmax(d, x):
    return d.add("LOG_SOFTMAX", [x], x.shape, Quantization.of(1 / 16, 127), "LogSoftmax")


def unit_norm(d, x):
    return d.add("L2_NORMALIZATION", [x], x.shape, Quantization.of(1 / 128), "L2Norm")


def matmul(d, x):
    fields = {"adjX": d.pick(False, True), "adjY": d.pick(False, True)}
    rows, depth = x.shape[2:][:: -1 if fields["adjX"] else 1]
    columns, batch = d.between(1, 9), d.pick(x.shape[:2], (1, x.shape[1]), ())
    y = d.input((*batch, *(depth, columns)[:: -1 if fields["adjY"] else 1]))
    after = d.scale(300 * depth**0.5 * x.quantization.scale * y.quantization.scale)
    return d.add(
        "BATCH_MATMUL", [x, y], (*x.shape[:2], rows, columns), after, "BatchMatMul", **fields
    )


def bilinear(d, x):
    sizes = [d.pick(2 * n, 3 * n, d.between(1, 2 * n)) for n in x.shape[1:3]]
    fields = d.pick({}, {"alignCorners": True}, {"halfPixelCenters": True})
    shape = (x.shape[0], *sizes, x.shape[3])
    return d.add("RESIZE_BILINEAR", [x, ints(sizes)], shape, None, "ResizeBilinear", **fields)


def select(kind, d, x):
    x = d.add("QUANTIZE", [x], x.shape, Quantization.of(min(x.quantization.scale, 0.9)))
    test = _typed(d.add(kind, [x, _other(d, x, x.quantization)], x.shape), bool)
    test = _typed(d.add("LOGICAL_NOT", [test], x.shape, x.quantization), bool)
    return d.add("SELECT_V2", [test, x, _other(d, x, x.quantization)], x.shape, x.quantization)


def embedding(kind, d, x):
    """Its ids are the places of extremes."""
    axis = d.between(1, 3)
    shape, options = np.delete(x.shape, axis), kind.title().replace("_", "")
    ids = _typed(d.add(kind, [x, ints([axis])], shape, None, options, outputType=2), np.int32)
    table = d.constant((x.shape[axis], d.between(1, 9)), d.scale(0.1))
    return d.add("GATHER", [table, ids], (*shape, table.shape[1]), None, "Gather", axis=0)


def _each(layer, kinds):
    return {kind.lower(): functools.partial(layer, kind) for kind in kinds.split()}


RARER = {
    **{x.__name__: x for x in (squared_difference, divide, log_softmax, unit_norm, rsqrt)},
    **{x.__name__: x for x in (matmul, bilinear)},
    **_each(select, "EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL NOT_EQUAL"),
    **_each(embedding, "ARG_MAX ARG_MIN"),
}
LAYERS = {**graphs.LAYERS, **RARER}


def side_by_side(names, count, seed):
    """As in `graphs`."""
    d = graphs.Draft(seed)
    for name in names:
        for case in range(count):
            x = d.input()
            y = LAYERS[name](d, graphs.reverse(d, x) if case % 4 else x)
            d.graph.outputs.append(graphs.reverse(d, y) if case % 4 else y)
            d.graph.outputs[-1].name = f"{name}_{case}"
    return d.program()


def _weights(graph):
    """Each kernel and each bias, with its operator."""
    layers = [op for op in graph.ops if op.kind in kernels.AFFINE]
    found = {op.inputs[1]: op for op in layers} | {kernels.bias_of(op): op for op in layers}
    return {tensor: op for tensor, op in found.items() if tensor not in (None, ABSENT)}


def in_int16(program, bias=np.int64):
    """The same layers with 256 times the steps. Only some have a kernel for an int32 `bias`."""
    graph = (program := program.copy()).main
    weights, random = _weights(graph), np.random.default_rng(0)
    slopes = [op.inputs[1] for op in graph.ops if op.kind == "PRELU"]
    for tensor in graph.tensors():
        if tensor in weights and tensor.dtype == np.int32:
            dtype = bias if weights[tensor].kind in ("CONV_2D", "FULLY_CONNECTED") else np.int64
            limit = 2**30 if dtype == np.int32 else 2**40
            tensor.store(np.clip(tensor.data.astype(np.int64) * 100, -limit, limit).astype(dtype))
        elif tensor.dtype == np.int8 and tensor not in (*weights, *slopes):
            tensor.dtype = np.dtype(np.int16)
            tensor.quantization = Quantization.of(tensor.quantization.scale / 256)
            if tensor.data is not None:
                tensor.store(random.integers(-(2**15), 2**15, tensor.shape, np.int16))
    for op in graph.ops:
        if op.kind in kernels.AFFINE:  # The reference takes no factor above 128.
            source, kernel = op.inputs[kernels.AFFINE[op.kind][0]], op.inputs[1].quantization
            most = 100 * op.output.quantization.scale / source.quantization.scale
            op.inputs[1].quantization = Quantization.of(
                np.minimum(kernel.scales, most), 0, kernel.axis
            )
            if bias := kernels.bias_of(op):
                scales = op.inputs[1].quantization.scales * source.quantization.scale
                bias.quantization = Quantization.of(scales)
        if op.kind in ("LOGISTIC", "SOFTMAX", "TANH"):
            op.output.quantization = Quantization.of(2**-15)
    for op in (op for op in graph.ops if op.kind == "REVERSE_V2"):
        op.output.quantization = op.inputs[0].quantization
    return program


def in_float32(program):
    graph = (program := program.copy()).main
    for op in (op for op in graph.ops if op.kind == "QUANTIZE"):
        op.kind = "NEG"
    for tensor in (x for x in graph.tensors() if x.quantization):
        if tensor.data is not None:
            tensor.store(real_values(tensor))
        _typed(tensor, np.float32)
    return program


def curves(kinds, dtype):
    """Each function of floats, between two conversions unless `dtype` is float32."""
    d = graphs.Draft(0)
    for kind, options in kinds:
        x = d.input((1, 1, 16, 16), Quantization.of(0.04 if dtype == "int8" else 2e-4))
        x.dtype = np.dtype(dtype)
        real = _typed(x, dtype) if dtype == "float32" else d.graph.dequantize(None, x)
        if kind in ("LOG", "POW", "RSQRT", "SQRT"):
            real = d.graph.insert(None, "ABS", [real], real.like())
        if kind == "RSQRT":  # The reference overflows where it rounds an infinity.
            pair = [real, Tensor.constant(np.float32([0.1]))]
            real = d.graph.insert(None, "ADD", pair, real.like(), Options("Add"))
        inputs = [real, Tensor.constant(np.float32([1.7]))][: 1 + (kind == "POW")]
        y = d.graph.insert(None, kind, inputs, real.like(), options)
        d.graph.outputs.append(y if x.is_float else d.graph.insert(None, "QUANTIZE", [y], x.like()))
        d.graph.outputs[-1].name = kind
    return d.program()


KINDS = ["convolution in int16", "convolution in float32"]
"""Those of the layers with weights that `every_kernel` adds."""
NOT_IN_MICRO = ("gelu_f32", "pow_f32")


def every_kernel(graph):
    """Adds a layer for each of the other kernels that TFLite Micro can check, between int8 ends."""
    d = graphs.Draft(2)
    d.graph = graph
    x = d.input((1, 3, 4, 5), Quantization.of(0.02, 3))
    graph.outputs += [make(d, x) for make in (divide, log_softmax, unit_norm, bilinear, matmul)]
    for widen, names in ((in_int16, ("softmax", "tanh", "mean")), (in_float32, ("max_pool_2d",))):
        other = graphs.Draft(2)
        y = graphs.plain_convolution(other, other.input(x.shape, x.quantization), 4, 1, most=127)
        other.graph.outputs += [LAYERS[name](other, y) for name in names]
        wide = widen(other.program()).main
        graph.insert(None, "DEQUANTIZE" if widen is in_float32 else "QUANTIZE", [x], *wide.inputs)
        graph.ops += wide.ops
        results = wide.outputs
        if widen is in_float32:
            size = graph.insert(None, "ABS", results, results[0].like())
            curves = ("LOG", "SIN", "SQRT", "TANH")
            results = [graph.insert(None, kind, [size], size.like()) for kind in curves]
        graph.outputs += [d.add("QUANTIZE", [y], y.shape, Quantization.of(0.03)) for y in results]
