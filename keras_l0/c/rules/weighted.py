"""Convolutions and dense layers. Their shapes and zeros choose the kernel, not their kind."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from keras_l0.c import cpus, fixed_point, refusals
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import operands, strips, windows
from keras_l0.c.rules.builder import Builder, bounds
from keras_l0.c.steps import Array, Axis, Buffer, Call, Function, Place, Scratch, Way, WeightForm
from keras_l0.c.weights import encodings
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.work import Prices, times, total
from keras_l0.ir import ABSENT, Op

_USUAL_STRIP = 200
_DENSE_RATE, _CONVOLUTION_RATE = 10, 100
"""The time that a byte of flash is worth. Dense layers take little of it for their size."""
_SMALL_DENSE = 256
_WORDS = np.dtype(np.uint32)
FEWEST_PIXELS = 4
"""From this many rows of input on, a dense layer runs faster as a convolution."""


def kernel_of(op: Op, rank: int) -> np.ndarray:
    tensor = operands.operand(op, 1)
    if tensor.dtype != np.int8:
        raise Unsupported(
            f"its weights are {operands.type_name(tensor)}, and C is made from full int8 files"
        )
    if tensor.data is None:
        raise Unsupported("its weights are not constants")
    require(tensor.data.ndim == rank and tensor.size, f"its weights have shape {tensor.shape}")
    return tensor.data


def matrix_of(op: Op, weights: np.ndarray, axis: int = 0) -> Matrix:
    """`weights` has a row for each output. `axis` is where the file has the outputs."""
    before, after = operands.scale_of(op.inputs[0]), operands.scale_of(op.output)
    found, count = op.inputs[1].quantization, len(weights)
    if found is None or (found.per_channel and (len(found.scales), found.axis) != (count, axis)):
        raise refusals.Inconsistent("its weights have neither one scale nor one for each output")
    if found.zero_points.any():
        raise Unsupported("its weights have a zero point other than 0")
    require((found.scales >= 0).all(), "a scale of its weights is negative or not a number")
    products = before.scale * found.scales.astype(np.float64)
    if op.kind == "FULLY_CONNECTED" and not found.per_channel:  # as in the reference
        products = products.astype(np.float32).astype(np.float64)
    pairs = [fixed_point.split(x) for x in np.broadcast_to(products / after.scale, count)]
    multipliers, shifts = np.array(pairs, np.int64).T
    biases = -before.zero_point * weights.sum(axis=1, dtype=np.int64)
    if len(op.inputs) > 2 and (bias := op.inputs[2]) is not ABSENT:
        sound = bias.data is not None and bias.dtype == np.int32 and bias.size == count
        require(sound, "its bias is not an int32 constant for each output")
        biases += bias.values.reshape(-1)
    weights = np.ascontiguousarray(weights)
    matrix = Matrix(weights, fixed_point.wrap(biases), multipliers, shifts, after.zero_point)
    return matrix.without_idle_weights()


def _dense_ways(matrix: Matrix, source: Buffer, result: Buffer) -> tuple[Way, Way]:
    """With a dense loop, and with one that skips zeros."""
    outputs, inputs = matrix.weights.shape
    batch = source.size // inputs
    x, y = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    dense, sparse = encodings.dense_words(matrix), encodings.sparse_words(matrix)
    arguments = (Array("weights", dense), x, inputs, y, outputs, matrix.zero_point, Scratch(_WORDS))
    call = Call(Function("l0_dense_s8", "dense"), arguments, (batch,))
    work = times(
        batch, dense_word=len(dense) - 3 * outputs, dense_output=outputs, dense_input=inputs
    )
    plain = Way((call,), work, scratch=16 * -(-inputs // 8), kind="dense")
    fewer = (Array("weights", sparse), x, y, outputs, matrix.zero_point)
    call = Call(Function("l0_dense_sparse_s8", "dense_sparse"), fewer, (batch,))
    work = times(batch, sparse_word=len(sparse) - 3 * outputs, sparse_output=outputs)
    return plain, Way((call,), work, kind="dense, 8-bit gaps")


def _coded_way(matrix: Matrix, encoding: encodings.Encoding, source: Buffer, result: Buffer) -> Way:
    outputs, inputs = matrix.weights.shape
    encoded, batch = encodings.for_dense_layer(matrix, encoding), source.size // inputs
    arrays = Array("tables", encoded.tables), Array("weights", encoded.data)
    places = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    function = Function("l0_dense_coded_s8", "dense_coded")
    call = Call(function, (*arrays, *places, outputs, matrix.zero_point), (batch,))
    work = times(batch, coded_weight=encoded.units, coded_output=outputs)
    return Way((call,), work, kind=f"dense, {encoding.words}")


def _time(way: Way) -> float:
    """For the choices that are made before a processor is known."""
    return float(cpus.USUAL.instructions.of(way.work))


def _form(ways: list[Way]) -> WeightForm:
    way = min(ways, key=_time)
    return WeightForm(way.kind, way.kernels, way.constant_bytes, way.work, lambda prices: ways)


def _borrowed(matrix: Matrix, source: Buffer, result: Buffer) -> Iterator[WeightForm]:
    """A small dense layer after convolutions can use their kernel in place of one of its own."""
    outputs, inputs = matrix.weights.shape
    pixels = Axis(source.size // inputs, source.size // inputs)
    conv = strips.Convolution(pixels, Axis(1, 1), inputs, outputs, 1, 0, matrix.zero_point, False)
    for encoding in encodings.suited(matrix) if max(inputs, outputs) <= _SMALL_DENSE else ():
        encoded = encoding.is_coded and encodings.for_convolution(matrix, encoding)
        if encoded and not encoded.unusual:
            ways = functools.partial(_ways, conv, encoded, source, result, 1)
            way, kind = ways(cpus.USUAL.instructions)[0], f"dense, {encoding.words}"
            yield WeightForm(kind, ("weights_coded",), way.constant_bytes, way.work, ways)


def _dense(builder: Builder, matrix: Matrix, source: Buffer) -> Buffer:
    weights, (outputs, inputs) = matrix.weights, matrix.weights.shape
    result = Buffer(source.size // inputs * outputs)
    plain, sparse = _dense_ways(matrix, source, result)
    ways, gathering = [plain, sparse], 0.0
    if source in builder.selections and source.size == inputs:
        # A kernel that skips zeros can pick its inputs by itself, with no table of them.
        origin, picked = builder.selections[source]
        gathering = _time(Way((), times(inputs, load=2, store=1, branch=1)))
        if len(np.unique(picked)) == inputs:
            spread = replace(matrix, weights=np.zeros((outputs, origin.size), np.int8))
            spread.weights[:, picked] = weights
            direct = _dense_ways(spread, origin, result)[1]
            if _time(direct) < gathering + min(map(_time, ways)):
                source, ways, matrix = origin, [direct], spread
    if len(ways) == 2 and _time(sparse) <= _time(plain):
        ways = [sparse]
    elif len(ways) == 2 and sparse.constant_bytes > plain.constant_bytes + plain.scratch:
        ways = [plain]  # The RAM that the other saves is not worth its flash.
    coded = (
        [_coded_way(matrix, x, source, result)] for x in encodings.suited(matrix) if x.is_coded
    )
    forms = list(map(_form, [ways, *coded]))
    earlier = (form for step in builder.steps if step.weights for form in step.weights.forms)
    if any("weights_coded" in form.kernels for form in earlier):
        forms += _borrowed(matrix, source, result)
    return builder.add_weighted([source], [result], weights, forms, _DENSE_RATE)


def _ways(
    conv: strips.Convolution,
    encoded: encodings.EncodedWeights,
    source: Buffer,
    result: Buffer,
    batch: int,
    prices: Prices,
) -> list[Way]:
    places = [Place(x, 0, (x.size // batch,)) for x in (source, result)]
    function = Function("l0_conv_s8", "conv")
    return [
        Way(
            (Call(function, (way.record, *places, Scratch(np.dtype(np.int32))), (batch,)),),
            times(batch, way.work),
            way.scratch,
            way.lead if batch == 1 else None,
            macros=way.macros,
        )
        for way in strips.choices(conv, encoded, prices)
    ]


def convolve(
    builder: Builder, op: Op, matrix: Matrix, source: Buffer, y: Axis, x: Axis, groups: int
) -> Buffer:
    outputs = len(matrix.weights)
    channels = matrix.weights.shape[1] // (y.taps * x.taps) * groups
    batch = source.size // (y.inputs * x.inputs * channels)
    if max(channels, outputs) >= 2**16:
        raise Unsupported("it has more than 65,535 channels")
    if y.is_plain and x.is_plain:  # With no neighbours to keep, one column wastes no lane.
        pixels = source.size // channels
        if groups == 1 and pixels < FEWEST_PIXELS:
            return _dense(builder, matrix, source)
        batch, y, x = 1, Axis(pixels, pixels), Axis(1, 1)
    elif y.inputs == 1 and y.is_plain:  # A sequence is cut into strips along its length.
        y, x = x, Axis(1, 1)
    pixels = batch * y.outputs * x.outputs
    result, forms = Buffer(pixels * outputs), []
    zeros = op.inputs[0].zero_point, matrix.zero_point
    rectified = bounds(op)[0] >= matrix.zero_point
    kind = "depthwise" if 1 < groups == channels else "convolution"
    conv = strips.Convolution(y, x, channels, outputs, groups, *zeros, rectified)
    for encoding in encodings.suited(matrix):
        if encoded := encodings.for_convolution(matrix, encoding):
            decoding = times(max(pixels / _USUAL_STRIP, batch), encoded.decoding)
            forms.append(
                WeightForm(
                    f"{kind}, {encoding.words}",
                    (f"weights_{encoding.name}",),
                    encoded.nbytes,
                    total(decoding, {"conv_entry": pixels * encoded.entries / 8}),
                    functools.cache(functools.partial(_ways, conv, encoded, source, result, batch)),
                )
            )
    return builder.add_weighted([source], [result], matrix.weights, forms, _CONVOLUTION_RATE)


def _unpadded(builder: Builder, op: Op, y: Axis, x: Axis) -> tuple[Buffer, Axis, Axis]:
    """Takes over a padding with zeros that comes just before, which staging writes for free."""
    source, shape = builder.read(op.inputs[0]), op.inputs[0].shape
    padded = builder.paddings.get(source)
    if padded is None or padded.value != op.inputs[0].zero_point:
        return source, y, x
    full, long = padded.widths.sum(axis=1) + padded.shape, np.array(shape) > 1
    if full[full > 1].tolist() != [size for size in shape if size > 1]:
        return source, y, x
    widths = np.zeros((4, 2), np.int64)
    widths[long] = padded.widths[full > 1]
    if widths[[0, 3]].any() or widths.max() >= 2**14:
        return source, y, x
    y, x = (
        replace(axis, inputs=axis.inputs - sum(sides), padding=axis.padding + sides[0])
        for axis, sides in zip((y, x), widths[1:3].tolist(), strict=True)
    )
    return padded.source, y, x


def _convolution(builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, kernel, channels = builder.read(tensor), kernel_of(op, 4), tensor.shape[-1]
    depthwise = op.kind == "DEPTHWISE_CONV_2D"
    if depthwise:
        kernel = kernel.transpose(3, 1, 2, 0)
        multiplier = op.options.get("depthMultiplier", 0)
        fits = kernel.shape[3] == 1 and len(kernel) == channels * multiplier
        require(fits, "its weights do not fit its channels and its depth multiplier")
    groups, outputs = channels // kernel.shape[3], len(kernel)
    fits = groups * kernel.shape[3] == channels and outputs % groups == 0
    require(fits, "its weights do not fit its input's channels")
    y, x = windows.axes(op, kernel.shape[1:3], outputs)
    covers = all(
        a.outputs == a.dilation == 1 and a.taps == a.inputs and not a.padding for a in (y, x)
    )
    if groups == 1 and covers and tensor.shape[0] < FEWEST_PIXELS:
        result = _dense(builder, matrix_of(op, kernel.reshape(outputs, -1), 3 * depthwise), source)
    else:
        matrix = matrix_of(op, kernel.transpose(0, 3, 1, 2).reshape(outputs, -1), 3 * depthwise)
        result = convolve(builder, op, matrix, *_unpadded(builder, op, y, x), groups)
    builder.activate(op, result)


def _fully_connected(builder: Builder, op: Op) -> None:
    source, kernel = builder.read(operands.operand(op, 0)), kernel_of(op, 2)
    if op.options.get("weightsFormat"):
        raise Unsupported("its weights are shuffled")
    batch, rest = divmod(source.size, kernel.shape[1])
    fits = not rest and op.output.size == batch * len(kernel)
    require(fits and op.output.shape[-1:] == kernel.shape[:1], "its weights do not fit its shapes")
    matrix = matrix_of(op, kernel)
    if batch < FEWEST_PIXELS:
        builder.activate(op, _dense(builder, matrix, source))
    else:
        builder.activate(op, convolve(builder, op, matrix, source, Axis(1, 1), Axis(1, 1), 1))


RULES = {
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
    "FULLY_CONNECTED": _fully_connected,
}
