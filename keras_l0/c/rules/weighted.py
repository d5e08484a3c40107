"""Convolutions and dense layers. Their shapes and zeros choose the kernel, not their kind."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from keras_l0.c import cpus, fixed_point
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import direct, operands, strips, wide_weighted, windows
from keras_l0.c.rules.builder import VARIES, Builder, bounds
from keras_l0.c.rules.windows import Convolution
from keras_l0.c.steps import (
    Argument,
    Array,
    Axis,
    Buffer,
    Call,
    Function,
    Pace,
    Place,
    Range,
    Rows,
    Scratch,
    Way,
    WeightForm,
)
from keras_l0.c.weights import encodings
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.work import Prices, times
from keras_l0.ir import ABSENT, Op

DENSE_RATE, CONVOLUTION_RATE = 10, 100
"""The time that a byte of flash is worth. Dense layers take little of it for their size."""
_SMALL_DENSE = 256
_MOST_RUNNING = 60_000  # A running sum numbers the inputs and the weights of a row in 16 bits.
_WORDS = np.dtype(np.uint32)
FEWEST_PIXELS = 4
"""From this many rows of input on, a dense layer runs faster as a convolution."""


def kernel_of(op: Op, rank: int) -> np.ndarray:
    tensor = operands.operand(op, 1)
    if tensor.dtype != (np.float32 if op.output.is_float else np.int8):
        types = map(operands.type_name, (tensor, op.output))
        raise Unsupported("it has {} weights for {} values".format(*types))
    if tensor.data is None:
        raise Unsupported("its weights are not constants")
    require(tensor.data.ndim == rank and tensor.size, f"its weights have shape {tensor.shape}")
    return tensor.data


def matrix_of(op: Op, weights: np.ndarray, axis: int = 0) -> Matrix:
    """`weights` has a row for each output. `axis` is where the file has the outputs."""
    before, after = operands.scale_of(op.inputs[0]), operands.scale_of(op.output)
    multipliers, shifts = operands.factors(op, count := len(weights), axis)
    biases = -before.zero_point * weights.sum(axis=1, dtype=np.int64)
    if len(op.inputs) > 2 and (bias := op.inputs[2]) is not ABSENT:
        sound = bias.data is not None and bias.dtype == np.int32 and bias.size == count
        require(sound, "its bias is not an int32 constant for each output")
        biases += bias.values.reshape(-1)
    weights = np.ascontiguousarray(weights)
    matrix = Matrix(weights, fixed_point.wrap(biases), multipliers, shifts, after.zero_point)
    return matrix.without_idle_weights()


def _plain_form(matrix: Matrix, source: Buffer, result: Buffer, rows: Rows | None) -> WeightForm:
    """With a loop over all the weights."""
    outputs, inputs = matrix.weights.shape
    words, batch = Array("weights", encodings.dense_words(matrix)), source.size // inputs
    places = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    arguments = words, inputs, outputs, matrix.zero_point, *places, Scratch(np.dtype(np.int16))
    function, pairs = Function("l0_dense_s8", "dense"), -(-outputs // 2)

    def way(eights: int, turns: int, scratch: int, *taken: Argument) -> Way:
        work = {"dense_inputs": eights, "dense_weights": pairs * eights}
        work |= {"dense_outputs": pairs * turns, "dense_call": turns}
        call = Call(function, (*arguments, *taken), (batch,))
        return Way((call,), times(batch, work), 16 * scratch, kind="dense")

    def paced(prices: Prices, pace: Pace) -> list[Way]:
        assert rows and rows.totals
        turns, eights = sum(count for _, count in pace.ranges(inputs)), -(-inputs // 8)
        taken = Place(rows.totals), Range.TOP, Range.ROWS
        return [way(eights + turns, turns, min(pace.height // 8 + 2, eights), *taken)]

    whole = way(-(-inputs // 8), 1, -(-inputs // 8), 0, 0, inputs)
    return replace(_form(whole), paced=paced if rows else None)


def _sparse_form(matrix: Matrix, source: Buffer, result: Buffer, rows: Rows | None) -> WeightForm:
    """With a loop that skips zeros."""
    outputs, inputs = matrix.weights.shape
    words, batch = Array("weights", encodings.sparse_words(matrix)), source.size // inputs
    x, y, count = Place(source, 0, (inputs,)), Place(result, 0, (outputs,)), len(words.values)
    function, kind = Function("l0_dense_sparse_s8", "dense_sparse"), "dense, 8-bit gaps"
    call = Call(function, (words, x, y, outputs, matrix.zero_point), (batch,))
    work = times(batch, sparse_word=count - 3 * outputs, sparse_output=outputs, sparse_call=1)

    def paced(prices: Prices, pace: Pace) -> list[Way]:
        assert rows and rows.totals
        function = Function("l0_dense_sparse_running_s8", "dense_sparse_running")
        sizes, turns = (inputs, outputs, matrix.zero_point), sum(n for _, n in pace.ranges(inputs))
        arguments = words, *sizes, x, y, Place(rows.totals), Range.TOP, Range.ROWS
        work = {"running_word": count - 3 * outputs, "running_output": turns * outputs}
        return [Way((Call(function, arguments),), work, kind=kind)]

    return replace(_form(Way((call,), work, kind=kind)), paced=paced if rows else None)


def _coded_way(matrix: Matrix, encoding: encodings.Encoding, source: Buffer, result: Buffer) -> Way:
    outputs, inputs = matrix.weights.shape
    encoded, batch = encodings.for_dense_layer(matrix, encoding), source.size // inputs
    arrays = Array("tables", encoded.tables), Array("weights", encoded.data)
    places = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    function = Function("l0_dense_coded_s8", "dense_coded")
    call = Call(function, (*arrays, *places, outputs, matrix.zero_point), (batch,))
    work = times(batch, coded_weight=encoded.units, coded_output=outputs, coded_call=1)
    return Way((call,), work, kind=f"dense, {encoding.words}")


def _form(way: Way) -> WeightForm:
    return WeightForm(way.kind, way.kernels, way.constant_bytes, way.work, lambda prices: [way])


def _borrowed(matrix: Matrix, source: Buffer, result: Buffer) -> Iterator[WeightForm]:
    """A small dense layer after convolutions can use their kernel in place of one of its own."""
    (outputs, inputs), one = matrix.weights.shape, Axis(1, 1)
    batch = source.size // inputs
    sizes = inputs, outputs, 1, 0, matrix.zero_point
    conv = Convolution(Axis(batch, batch), one, *sizes, rectified=False, has_rows=False)
    for encoding in encodings.suited(matrix) if max(inputs, outputs) <= _SMALL_DENSE else ():
        encoded = encoding.is_coded and encodings.for_convolution(matrix, encoding)
        if encoded and not encoded.unusual:
            form = strips.form(conv, encoded, conv.places(source, result))
            yield replace(form, kind=f"dense, {encoding.words}", paced=None)


def _with_own_selection(builder: Builder, matrix: Matrix, source: Buffer) -> tuple[Matrix, Buffer]:
    """A kernel that skips zeros can pick its inputs by itself, with no table of them."""
    outputs, inputs = matrix.weights.shape
    if source not in builder.selections or source.size != inputs:
        return matrix, source
    origin, picked = builder.selections[source]
    if len(np.unique(picked)) < inputs:
        return matrix, source
    spread = replace(matrix, weights=np.zeros((outputs, origin.size), np.int8))
    spread.weights[:, picked] = matrix.weights
    time, result = cpus.USUAL.time.of, Buffer(outputs)
    after = min(time(x(matrix, source, result, None).work) for x in (_plain_form, _sparse_form))
    gathering = time(times(inputs, load=2, store=1, branch=1))
    is_faster = time(_sparse_form(spread, origin, result, None).work) < gathering + after
    return (spread, origin) if is_faster else (matrix, source)


def _dense(builder: Builder, matrix: Matrix, source: Buffer) -> Buffer:
    weights, (matrix, source) = matrix.weights, _with_own_selection(builder, matrix, source)
    outputs, inputs = matrix.weights.shape
    result, rows = Buffer(source.size // inputs * outputs), None
    if source.size == inputs < _MOST_RUNNING:
        rows = Rows(Axis(inputs, inputs), (source,), totals=Buffer(2 * outputs, _WORDS))
    forms = [form(matrix, source, result, rows) for form in (_plain_form, _sparse_form)]
    for encoding in (x for x in encodings.suited(matrix) if x.is_coded):
        forms.append(_form(_coded_way(matrix, encoding, source, result)))
    earlier = (form for step in builder.steps if step.weights for form in step.weights.forms)
    if any("weights_coded" in form.kernels for form in earlier):
        forms += _borrowed(matrix, source, result)
    return builder.add_weighted([source], [result], weights, forms, DENSE_RATE, rows)


def _without_fixed_channels(
    builder: Builder,
    matrix: Matrix,
    source: Buffer,
    axes: tuple[Axis, Axis],
    groups: int,
    zero: int,
) -> Matrix:
    """A channel that an earlier layer leaves constant needs no weights, unless padding differs."""
    (outputs, length), taps = matrix.weights.shape, axes[0].taps * axes[1].taps
    fixed = builder.fixed.get(source)
    if fixed is None or len(fixed) != length // taps * groups:
        return matrix
    is_padded = any(x.padding or (x.outputs - 1) * x.stride + x.span > x.inputs for x in axes)
    values = fixed.reshape(groups, -1).repeat(taps, axis=1).repeat(outputs // groups, axis=0)
    return matrix.with_known_inputs(values == zero if is_padded else values != VARIES, values)


def convolve(
    builder: Builder, op: Op, matrix: Matrix, source: Buffer, y: Axis, x: Axis, groups: int
) -> Buffer:
    outputs = len(matrix.weights)
    channels = matrix.weights.shape[1] // (y.taps * x.taps) * groups
    batch = source.size // (y.inputs * x.inputs * channels)
    if max(channels, outputs) >= 2**16:
        raise Unsupported("it has more than 65,535 channels")
    matrix = _without_fixed_channels(
        builder, matrix, source, (y, x), groups, op.inputs[0].zero_point
    )
    if y.is_plain and x.is_plain:  # With no neighbours to keep, one column wastes no lane.
        pixels = source.size // channels
        if groups == 1 and pixels < FEWEST_PIXELS:
            return _dense(builder, matrix, source)
        batch, y, x = 1, Axis(pixels, pixels), Axis(1, 1)
    elif y.inputs == 1 and y.is_plain:  # A sequence is cut into strips along its length.
        y, x = x, Axis(1, 1)
    result = Buffer(batch * y.outputs * x.outputs * outputs)
    zeros, rectified = (
        (op.inputs[0].zero_point, matrix.zero_point),
        bounds(op)[0] >= matrix.zero_point,
    )
    conv = Convolution(y, x, channels, outputs, groups, *zeros, rectified, batch, batch == 1)
    forms = [x for kind in (strips, direct) for x in kind.forms(conv, matrix, source, result)]
    if not matrix.counts.all():
        builder.fixed[result] = np.where(matrix.counts, VARIES, matrix.starts)
    rows = Rows(y, (source,)) if conv.has_rows else None
    return builder.add_weighted([source], [result], matrix.weights, forms, CONVOLUTION_RATE, rows)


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
    source, kernel, channels = builder.take(tensor), kernel_of(op, 4), tensor.shape[-1]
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
    if wide_weighted.is_wide(source):
        rows = kernel.reshape(outputs, -1)
        builder.bind(op.output, wide_weighted.convolve(builder, op, rows, source, y, x, groups))
        return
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
    source, kernel = builder.take(operands.operand(op, 0)), kernel_of(op, 2)
    if op.options.get("weightsFormat"):
        raise Unsupported("its weights are shuffled")
    batch, rest = divmod(source.size, kernel.shape[1])
    fits = not rest and op.output.size == batch * len(kernel)
    require(fits and op.output.shape[-1:] == kernel.shape[:1], "its weights do not fit its shapes")
    if wide_weighted.is_wide(source):
        one = Axis(1, 1)
        builder.bind(op.output, wide_weighted.convolve(builder, op, kernel, source, one, one, 1))
        return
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
