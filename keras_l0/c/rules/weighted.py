"""Convolutions and dense layers. Their shapes and zeros choose the kernel, not their kind."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from keras_l0.c import checking, fixed_point, layouts, strips
from keras_l0.c.builder import Builder, bounds
from keras_l0.c.checking import Unsupported, require
from keras_l0.c.layouts import Rows
from keras_l0.c.rules import windows
from keras_l0.c.steps import Array, Buffer, Call, Function, Place, Scratch, Storage, Way
from keras_l0.c.strips import Axis
from keras_l0.ir import ABSENT, Op

_USUAL_STRIP = 200
_DENSE_RATE, _CONVOLUTION_RATE = 10, 100
"""The instructions that a byte of flash is worth. Dense layers take few of them for their size."""
_SMALL_DENSE = 256
FEWEST_PIXELS = 4
"""From this many rows of input on, a dense layer runs faster as a convolution."""


def kernel_of(op: Op, rank: int) -> np.ndarray:
    tensor = checking.operand(op, 1)
    if tensor.dtype != np.int8:
        raise Unsupported(
            f"its weights are {checking.type_name(tensor)}, and C is made from full int8 files"
        )
    if tensor.data is None:
        raise Unsupported("its weights are not constants")
    require(tensor.data.ndim == rank and tensor.size, f"its weights have shape {tensor.shape}")
    return tensor.data


def rows_of(op: Op, weights: np.ndarray, axis: int = 0) -> Rows:
    """`weights` has a row for each output. `axis` is where the file has the outputs."""
    before, after = checking.scale_of(op.inputs[0]), checking.scale_of(op.output)
    found, count = op.inputs[1].quantization, len(weights)
    if found is None or (found.per_channel and (len(found.scales), found.axis) != (count, axis)):
        raise checking.Inconsistent("its weights have neither one scale nor one for each output")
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
    rows = Rows(weights, fixed_point.wrap(biases), multipliers, shifts, after.zero_point)
    return rows.without_idle_weights()


def _dense_ways(rows: Rows, source: Buffer, result: Buffer) -> tuple[Way, Way]:
    """With a dense loop, and with one that skips zeros."""
    outputs, inputs = rows.weights.shape
    batch = source.size // inputs
    x, y = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    dense, sparse = layouts.dense_words(rows), layouts.sparse_words(rows)
    arguments = (Array("weights", dense), x, inputs, y, outputs, rows.zero_point, Scratch())
    call = Call(Function("l0_dense", "dense"), arguments, (batch,))
    cost = 6.5 * (len(dense) - 3 * outputs) + 30 * outputs + 3 * inputs
    plain = Way((call,), batch * cost, scratch=16 * -(-inputs // 8), kind="dense")
    fewer = (Array("weights", sparse), x, y, outputs, rows.zero_point)
    call = Call(Function("l0_sparse", "dense_sparse"), fewer, (batch,))
    cost = 8.5 * (len(sparse) - 3 * outputs) + 27 * outputs
    return plain, Way((call,), batch * cost, kind="dense, 8-bit gaps")


def _coded_way(rows: Rows, layout: layouts.Layout, source: Buffer, result: Buffer) -> Way:
    outputs, inputs = rows.weights.shape
    stream, batch = layouts.dense_stream(rows, layout), source.size // inputs
    arrays = Array("tables", stream.tables), Array("weights", stream.data)
    places = Place(source, 0, (inputs,)), Place(result, 0, (outputs,))
    function = Function("l0_dense_coded", "dense_coded")
    call = Call(function, (*arrays, *places, outputs, rows.zero_point), (batch,))
    return Way((call,), batch * (37 * stream.units + 150 * outputs), kind=f"dense, {layout.words}")


def _storage(ways: list[Way]) -> Storage:
    way = min(ways, key=lambda way: way.instructions)
    kernels = (way.calls[0].function.kernel or "",)
    return Storage(way.kind, kernels, way.constant_bytes, way.instructions, ways.copy)


def _borrowed(rows: Rows, source: Buffer, result: Buffer) -> Iterator[Storage]:
    """A small dense layer after convolutions can use their kernel in place of one of its own."""
    outputs, inputs = rows.weights.shape
    pixels = Axis(source.size // inputs, source.size // inputs)
    for layout in layouts.suited(rows) if max(inputs, outputs) <= _SMALL_DENSE else ():
        if layout.is_coded and (stream := layouts.stream(rows, layout)) and not stream.unusual:
            conv = strips.Convolution(
                pixels, Axis(1, 1), inputs, outputs, 1, 0, rows.zero_point, False, stream
            )
            ways = _ways(conv, source, result, 1)
            costs = ways[0].constant_bytes, ways[0].instructions
            yield Storage(f"dense, {layout.words}", ("weights_coded",), *costs, ways.copy)


def _dense(builder: Builder, rows: Rows, source: Buffer) -> Buffer:
    weights, (outputs, inputs) = rows.weights, rows.weights.shape
    result = Buffer(source.size // inputs * outputs)
    plain, sparse = _dense_ways(rows, source, result)
    ways, gathering = [plain, sparse], 0
    if source in builder.selections and source.size == inputs:
        # A kernel that skips zeros can pick its inputs by itself, with no table of them.
        origin, picked = builder.selections[source]
        gathering = 5 * inputs
        if len(np.unique(picked)) == inputs:
            spread = replace(rows, weights=np.zeros((outputs, origin.size), np.int8))
            spread.weights[:, picked] = weights
            direct = _dense_ways(spread, origin, result)[1]
            if direct.instructions < gathering + min(way.instructions for way in ways):
                source, ways, rows = origin, [direct], spread
    if len(ways) == 2 and sparse.instructions <= plain.instructions:
        ways = [sparse]
    elif len(ways) == 2 and sparse.constant_bytes > plain.constant_bytes + plain.scratch:
        ways = [plain]  # The RAM that the other saves is not worth its flash.
    coded = ([_coded_way(rows, x, source, result)] for x in layouts.suited(rows) if x.is_coded)
    storages = list(map(_storage, [ways, *coded]))
    if any("weights_coded" in x.kernels for step in builder.steps for x in step.storages):
        storages += _borrowed(rows, source, result)
    return builder.add_weighted(source, result, weights, storages, _DENSE_RATE)


def _ways(conv: strips.Convolution, source: Buffer, result: Buffer, batch: int) -> list[Way]:
    places = [Place(x, 0, (x.size // batch,)) for x in (source, result)]
    function = Function("l0_convolve", "conv")
    return [
        Way(
            (Call(function, (way.record(), *places, Scratch()), (batch,)),),
            batch * way.instructions,
            way.scratch,
            way.lead if batch == 1 else None,
            macros=way.macros,
        )
        for way in strips.choices(conv)
    ]


def convolve(
    builder: Builder, op: Op, rows: Rows, source: Buffer, y: Axis, x: Axis, groups: int
) -> Buffer:
    outputs = len(rows.weights)
    channels = rows.weights.shape[1] // (y.taps * x.taps) * groups
    batch = source.size // (y.inputs * x.inputs * channels)
    if max(channels, outputs) >= 2**16:
        raise Unsupported("it has more than 65,535 channels")
    if y.is_plain and x.is_plain:  # With no neighbours to keep, one column wastes no lane.
        pixels = source.size // channels
        if groups == 1 and pixels < FEWEST_PIXELS:
            return _dense(builder, rows, source)
        batch, y, x = 1, Axis(pixels, pixels), Axis(1, 1)
    elif y.inputs == 1 and y.is_plain:  # A sequence is cut into strips along its length.
        y, x = x, Axis(1, 1)
    pixels = batch * y.outputs * x.outputs
    result, storages = Buffer(pixels * outputs), []
    zeros = op.inputs[0].zero_point, rows.zero_point
    rectified = bounds(op)[0] >= rows.zero_point
    kind = "depthwise" if 1 < groups == channels else "convolution"
    for stream in filter(None, (layouts.stream(rows, x) for x in layouts.suited(rows))):
        conv = strips.Convolution(y, x, channels, outputs, groups, *zeros, rectified, stream)
        storages.append(
            Storage(
                f"{kind}, {stream.layout.words}",
                (f"weights_{stream.layout.name}",),
                stream.nbytes,
                max(pixels / _USUAL_STRIP, batch) * stream.decoding + pixels * stream.entries,
                functools.cache(functools.partial(_ways, conv, source, result, batch)),
            )
        )
    return builder.add_weighted(source, result, rows.weights, storages, _CONVOLUTION_RATE)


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
    tensor = checking.operand(op, 0)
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
        result = _dense(builder, rows_of(op, kernel.reshape(outputs, -1), 3 * depthwise), source)
    else:
        rows = rows_of(op, kernel.transpose(0, 3, 1, 2).reshape(outputs, -1), 3 * depthwise)
        result = convolve(builder, op, rows, *_unpadded(builder, op, y, x), groups)
    builder.activate(op, result)


def _fully_connected(builder: Builder, op: Op) -> None:
    source, kernel = builder.read(checking.operand(op, 0)), kernel_of(op, 2)
    if op.options.get("weightsFormat"):
        raise Unsupported("its weights are shuffled")
    batch, rest = divmod(source.size, kernel.shape[1])
    fits = not rest and op.output.size == batch * len(kernel)
    require(fits and op.output.shape[-1:] == kernel.shape[:1], "its weights do not fit its shapes")
    rows = rows_of(op, kernel)
    if batch < FEWEST_PIXELS:
        builder.activate(op, _dense(builder, rows, source))
    else:
        builder.activate(op, convolve(builder, op, rows, source, Axis(1, 1), Axis(1, 1), 1))


RULES = {
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
    "FULLY_CONNECTED": _fully_connected,
}
