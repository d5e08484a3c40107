"""Random int8 graphs, with odd shapes, empty channels and extreme scales."""

import functools
import math

import numpy as np

from keras_l0.ir import ABSENT, Graph, Op, Options, Program, Quantization, Tensor, codes

ints = Tensor.integers


class Draft:
    """A graph in the making. Each layer takes a tensor of four axes, and gives one."""

    def __init__(self, seed):
        self.random, self.graph = np.random.default_rng(seed), Graph([], [], [])

    def program(self):
        return Program([self.graph], has_signature=False)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def between(self, low, high):
        return int(self.random.integers(low, high + 1))

    def scale(self, near):
        """Mostly within a few times of `near`, and now and then far from it."""
        reach = self.pick(1, 1, 1, 1, 1, 5)
        zero = self.pick(-128, -128, 0, 127, *(self.between(-128, 127) for _ in range(4)))
        size = np.clip(near * 2 ** self.random.uniform(-reach, reach), 1e-4, 8)
        return Quantization.of(size, zero)

    def input(self, shape=None, scale=None):
        shape = shape or (
            self.pick(1, 1, 1, 1, 2),
            self.pick(1, self.between(2, 7), self.between(2, 19)),
            self.pick(1, self.between(2, 7), self.between(2, 19)),
            self.pick(1, 3, 4, 8, self.between(2, 20)),
        )
        name = f"x{len(self.graph.inputs)}"
        self.graph.inputs.append(Tensor(shape, np.int8, name, scale or self.scale(0.05)))
        return self.graph.inputs[-1]

    def constant(self, shape, scale):
        values = self.random.integers(-128, 128, shape).astype(np.int8)
        return Tensor(shape, np.int8, "", scale, values)

    def add(self, kind, inputs, shape, scale=None, options="", /, **fields):
        result = Tensor(shape, np.int8, "", scale or inputs[0].quantization)
        self.graph.ops.append(Op(kind, list(inputs), [result], Options(options, **fields)))
        return result

    def activation(self):
        return codes.ACTIVATIONS[self.pick("NONE", "NONE", "RELU", "RELU", "RELU6", "RELU_N1_TO_1")]

    def reshape(self, x, shape):
        return self.add("RESHAPE", [x, ints(shape)], shape)


def weights(d, x, outputs, length, density=None):
    """A matrix, its scales, a bias, and a scale for the output that few values saturate."""
    density = density or d.pick(1, 1, 0.6, 0.3, 0.1, 0.01)
    most = d.pick(127, 127, 8)
    matrix = d.random.integers(-most, most + 1, (outputs, length))
    if d.random.random() < 0.15:  # Sums as large as they can be.
        matrix[:] = d.random.choice([-127, 127], (outputs, 1))
    matrix *= d.random.random(matrix.shape) < density
    matrix[d.random.random(outputs) < 0.1] = 0
    spread, before = 60 * np.linalg.norm(matrix, axis=1) + 1, x.quantization
    after = d.scale(0.04)
    factors = 50 / spread * d.random.choice([1] * 12 + [40, 1e-3, 1e-5, 1e-9], outputs)
    factors = factors if d.random.random() < 0.7 else 50 / spread.max(keepdims=True)
    bias = d.random.normal(size=outputs) * np.minimum(30 / factors, 2e8)
    bias += d.pick(0, 1, 1) * before.zero_point * matrix.sum(axis=1)
    scales = factors * after.scale / before.scale
    bias = Tensor(
        (outputs,), np.int32, "", Quantization.of(scales * before.scale), bias.astype("i4")
    )
    return matrix.astype(np.int8), scales, bias, after


def window(d, x, dilates):
    """Taps, the output's size, and options."""
    padding, taps, sizes, fields = d.pick(codes.SAME, codes.VALID), [], [], {}
    is_pointwise = dilates and d.random.random() < 0.2
    for letter, size in zip("HW", x.shape[1:3], strict=True):
        count, stride = d.pick(1, 2, 3, 3, 3, 4, 5, 7, size), d.pick(1, 1, 1, 2, 2, 3, 5)
        count, stride = (1, d.pick(1, 1, 1, 2)) if is_pointwise else (count, stride)
        dilation = d.pick(1, 1, 1, 2, 3) if dilates else 1
        if padding == codes.VALID and (count - 1) * dilation >= size:
            count, dilation = size, 1
        span = 1 if padding == codes.SAME else (count - 1) * dilation + 1
        taps.append(count)
        sizes.append((size - span) // stride + 1)
        fields[f"stride{letter}"] = stride
        fields |= {f"dilation{letter}Factor": dilation} if dilates else {}
    return taps, sizes, {"padding": padding, "fusedActivationFunction": d.activation(), **fields}


def convolution(d, x, grouped=False):
    channels = x.shape[3]
    groups = d.pick(*(n for n in range(1, channels + 1) if channels % n == 0)) if grouped else 1
    outputs = groups * d.between(1, max(20 // groups, 2))
    taps, sizes, fields = window(d, x, True)
    shape = (outputs, *taps, channels // groups)
    matrix, scales, bias, after = weights(d, x, outputs, math.prod(shape[1:]))
    kernel = Tensor(shape, np.int8, "", Quantization.of(scales), matrix.reshape(shape))
    shape = (x.shape[0], *sizes, outputs)
    return d.add("CONV_2D", [x, kernel, bias], shape, after, "Conv2D", **fields)


def transposed(d, x):
    padding, taps, sizes, fields = d.pick(codes.SAME, codes.VALID), [], [], {}
    for letter, size in zip("HW", x.shape[1:3], strict=True):
        count, stride = d.between(1, 5), d.pick(1, 2, 2, 3)
        span = 1 if padding == codes.SAME else count
        taps.append(count)
        sizes.append((size - 1) * stride + span + d.between(0, stride - 1))
        fields[f"stride{letter}"] = stride
    shape = (d.between(1, 6), *taps, x.shape[3])
    matrix, scales, bias, after = weights(d, x, shape[0], math.prod(shape[1:]))
    kernel = Tensor(shape, np.int8, "", Quantization.of(scales), matrix.reshape(shape))
    shape = (x.shape[0], *sizes, shape[0])
    fields |= {"padding": padding, "fusedActivationFunction": d.activation()}
    inputs = [ints(shape), kernel, x, bias][: d.pick(3, 4, 4, 4)]
    y = Tensor(shape, np.int8, "", after)
    d.graph.ops.append(Op("TRANSPOSE_CONV", inputs, [y], Options("TransposeConv", **fields)))
    return y


def plain_weights(d, x, shape, density, most=40):
    """A kernel and a bias with nothing extreme about them."""
    values = d.random.choice([*range(-most, 0), *range(1, most + 1)], shape)
    values = (values * (d.random.random(shape) < density)).astype(np.int8)
    scale = Quantization.of(0.002 * x.quantization.scale)
    bias = Tensor(shape[:1], np.int32, "", scale, np.zeros(shape[0], np.int32))
    return [Tensor(shape, np.int8, "", Quantization.of(0.002), values), bias]


def plain_convolution(d, x, outputs, density, most=40, taps=(3, 3)):
    inputs = [x, *plain_weights(d, x, (outputs, *taps, x.shape[3]), density, most)]
    fields = {"padding": codes.SAME, "strideH": 1, "strideW": 1}
    return d.add("CONV_2D", inputs, (*x.shape[:3], outputs), None, "Conv2D", **fields)


def depthwise(d, x):
    multiplier = d.pick(1, 1, 2, 3) if x.shape[3] < 24 else 1
    outputs, (taps, sizes, fields) = multiplier * x.shape[3], window(d, x, True)
    matrix, scales, bias, after = weights(d, x, outputs, math.prod(taps))
    values = matrix.T.reshape(1, *taps, outputs)
    kernel = Tensor(values.shape, np.int8, "", Quantization.of(scales, axis=3), values)
    shape, fields["depthMultiplier"] = (x.shape[0], *sizes, outputs), multiplier
    return d.add("DEPTHWISE_CONV_2D", [x, kernel, bias], shape, after, "DepthwiseConv2D", **fields)


def dense(d, x, outputs=None, length=None, density=None):
    length = length or math.prod(x.shape[d.pick(1, 1, 2, 3) :])
    outputs = outputs or d.between(1, 24)
    matrix, scales, bias, after = weights(d, x, outputs, length, density)
    kernel = Tensor(matrix.shape, np.int8, "", Quantization.of(scales), matrix)
    inputs, shape = [x, kernel, d.pick(bias, bias, bias, ABSENT)], (x.size // length, outputs)
    fields = {"fusedActivationFunction": d.activation()}
    y = d.add("FULLY_CONNECTED", inputs, shape, after, "FullyConnected", **fields)
    return d.reshape(y, (1, 1, *shape))


def pool(kind, d, x):
    (height, width), sizes, fields = window(d, x, False)
    fields |= {"filterHeight": height, "filterWidth": width}
    return d.add(kind, [x], (x.shape[0], *sizes, x.shape[3]), None, "Pool2D", **fields)


def reduce(kind, d, x):
    axes = d.pick([1, 2], [1, 2], [1], [2], [3], [-1], [1, 3], [2, 1], [0, 1, 2])
    shape = np.zeros(x.shape).sum(tuple(axes), keepdims=True).shape
    count = x.size // math.prod(shape)
    near = x.quantization.scale * (count if kind == "SUM" else 1)
    scale = None if kind.startswith("REDUCE") else d.pick(None, d.scale(near), d.scale(near))
    return d.add(kind, [x, ints(axes)], shape, scale, "Reducer", keepDims=True)


def binary(kind, d, x):
    """With an earlier tensor if one fits, or else with a constant or a new input."""
    compares = kind in ("MAXIMUM", "MINIMUM")
    scale = x.quantization if compares else d.scale(x.quantization.scale)
    shape = d.pick(x.shape, x.shape, (x.shape[3],), (1,), tuple(d.pick(1, n) for n in x.shape))
    earlier = [
        y
        for y in d.graph.computed()
        if len(y.shape) == 4
        and y is not x
        and all(a in (1, b) for a, b in zip(y.shape, x.shape, strict=True))
        and (y.quantization == scale or not compares)
    ]
    if kind == "PRELU":
        return d.add(kind, [x, d.constant(shape, d.scale(0.004))], x.shape, d.scale(scale.scale))
    if earlier and d.random.random() < 0.6:
        other = d.pick(*earlier[-3:])
    else:
        other = d.pick(d.constant, d.input, d.input)(shape, scale)
    pair, a, b = d.pick([x, other], [other, x]), x.quantization.scale, other.quantization.scale
    if compares:
        return d.add(kind, pair, x.shape, scale, "MaximumMinimum")
    after = d.scale(100 * a * b if kind == "MUL" else 1.5 * (a + b))
    return d.add(kind, pair, x.shape, after, kind.title(), fusedActivationFunction=d.activation())


def pointwise(kind, d, x):
    fixed = {"LOGISTIC": (1 / 256, -128), "SOFTMAX": (1 / 256, -128), "TANH": (1 / 128, 0)}
    scale = Quantization.of(*fixed[kind]) if kind in fixed else d.scale(x.quantization.scale)
    if kind == "SOFTMAX":
        x = x if x.shape[3] < 256 else d.reshape(x, (1, 1, x.size, 1))  # The reference would abort.
        return d.add(kind, [x], x.shape, scale, "Softmax", beta=d.pick(1.0, 1.0, 0.3, 2.5))
    if kind == "LEAKY_RELU":
        return d.add(kind, [x], x.shape, scale, "LeakyRelu", alpha=d.pick(0.01, 0.2, 0.3, 1.5))
    return d.add(kind, [x], x.shape, None if kind == "RELU6" else scale)


def concatenation(d, x):
    axis, parts = d.pick(1, 2, 3, 3, -1), [x]
    for _ in range(d.between(1, 2)):
        shape = list(x.shape)
        shape[axis] = d.between(1, 4)
        other = d.pick(d.constant, d.input)(tuple(shape), x.quantization) if d.between(0, 3) else x
        parts.insert(d.between(0, len(parts)), other)
    shape = np.concatenate([np.empty(y.shape) for y in parts], axis).shape
    return d.add("CONCATENATION", parts, shape, None, "Concatenation", axis=axis)


def pad(kind, d, x):
    mode = d.between(0, 1)
    most = [0, 3, 3, d.pick(0, 0, 2)]
    if kind == "MIRROR_PAD":
        most = np.minimum(most, np.array(x.shape) - 1 + mode)
    widths = np.array([[d.between(0, n), d.between(0, n)] for n in most])
    inputs, shape = [x, ints(widths)], widths.sum(axis=1) + x.shape
    if kind == "MIRROR_PAD":
        return d.add(kind, inputs, shape, None, "MirrorPad", mode=mode)
    return d.add(kind, inputs + [d.constant((1,), x.quantization)] * (kind == "PADV2"), shape)


def transpose(d, x):
    order = d.pick(d.random.permutation(4), [0, *d.random.permutation(3) + 1])
    return d.add("TRANSPOSE", [x, ints(order)], [x.shape[axis] for axis in order])


def plain_slice(d, x):
    starts = [d.between(0, n // 2) for n in x.shape]
    sizes = [
        d.between(max((n - at) // 2, 1), n - at) for n, at in zip(x.shape, starts, strict=True)
    ]
    given = [-1 if a + b == n else b for a, b, n in zip(starts, sizes, x.shape, strict=True)]
    return d.add("SLICE", [x, ints(starts), ints(given)], sizes)


def strided_slice(d, x):
    steps = [d.pick(1, 1, 2, 3, -1, -2) for _ in x.shape]
    starts = [d.between(0, n - 1) - d.pick(0, n) for n in x.shape]
    mask, stops = d.between(0, 15), [d.pick(n, n + 3) for n in x.shape]
    ends = sum(1 << axis for axis, step in enumerate(steps) if step < 0)
    parts = [
        slice(None if mask >> axis & 1 else starts[axis], None, steps[axis]) for axis in range(4)
    ]
    inputs, shape = [x, *map(ints, (starts, stops, steps))], np.empty(x.shape)[tuple(parts)].shape
    return d.add("STRIDED_SLICE", inputs, shape, None, "StridedSlice", beginMask=mask, endMask=ends)


def gather(d, x):
    axis, shape = d.pick(1, 2, 3, 3), list(x.shape)
    shape[axis] = d.between(1, shape[axis] + 1)
    indices = d.random.choice(x.shape[axis], shape[axis], shape[axis] > x.shape[axis])
    return d.add("GATHER", [x, ints(indices)], shape, None, "Gather", axis=axis)


def live_inputs(d, x):
    """A dense layer on some of its inputs, as export writes a pruned one."""
    x = d.reshape(x, (1, x.size))
    picked = np.sort(d.random.choice(x.size, d.between(1, x.size), replace=False))
    x = d.add("GATHER", [x, ints(picked)], (1, len(picked)), None, "Gather", axis=1)
    return dense(d, x, length=x.size)


def upsampling(d, x):
    sizes = [d.pick(2 * n, 3 * n, d.between(1, 2 * n)) for n in x.shape[1:3]]
    fields = d.pick({}, {"alignCorners": True})
    inputs, shape = [x, ints(sizes)], (x.shape[0], *sizes, x.shape[3])
    return d.add("RESIZE_NEAREST_NEIGHBOR", inputs, shape, None, "ResizeNearestNeighbor", **fields)


def split(d, x):
    axis = int(np.argmax(x.shape))
    if x.shape[axis] == 1:
        return reverse(d, x)
    first = d.between(1, x.shape[axis] - 1)
    parts = [x.like(part.shape) for part in np.split(np.empty(x.shape), [first], axis)]
    inputs = [x, ints([first, x.shape[axis] - first]), ints(axis)]
    d.graph.ops.append(Op("SPLIT_V", inputs, parts, Options("SplitV", numSplits=2)))
    return d.add("CONCATENATION", parts[::-1], x.shape, None, "Concatenation", axis=axis)


def stack(d, x):
    x = d.reshape(x, (x.shape[0] * x.shape[1], *x.shape[2:]))
    axis, parts = d.between(0, 3), [x, d.constant(x.shape, x.quantization)]
    shape = (*x.shape[:axis], 2, *x.shape[axis:])
    both = d.add("PACK", parts, shape, None, "Pack", axis=axis, valuesCount=2)
    parts = [x.like(), x.like()]
    d.graph.ops.append(Op("UNPACK", [both], parts, Options("Unpack", axis=axis, num=2)))
    return d.add("PACK", parts[::-1], (*x.shape, 2), None, "Pack", axis=3, valuesCount=2)


def blocks(d, x):
    """Space to batch and back, as around a dilated convolution, and then to depth and back."""
    batch, height, width, depth = x.shape
    widths = [[1, -(height + 1) % 2], [0, -width % 3]]
    shape = (6 * batch, -(-(height + 1) // 2), -(-width // 3), depth)
    widths = np.array([[0, 0], *widths, [0, 0]])  # The reference pads wrongly by itself.
    x = d.add("PAD", [x, ints(widths)], widths.sum(axis=1) + x.shape)
    x = d.add("SPACE_TO_BATCH_ND", [x, ints([2, 3]), ints([[0, 0], [0, 0]])], shape)
    inputs = [reverse(d, x), ints([2, 3]), ints([[0, 0], [shape[2], 0]])]
    x = d.add("BATCH_TO_SPACE_ND", inputs, (batch, 2 * shape[1], 2 * shape[2], depth))
    y = d.add(
        "SPACE_TO_DEPTH", [x], (batch, *shape[1:3], 4 * depth), None, "SpaceToDepth", blockSize=2
    )
    return d.add("DEPTH_TO_SPACE", [reverse(d, y)], x.shape, None, "DepthToSpace", blockSize=2)


def broadcast(d, x):
    shape = [3 if n == 1 else n for n in x.shape]
    return d.add("BROADCAST_TO", [x, ints(shape)], shape)


def reverse(d, x):
    return d.add("REVERSE_V2", [x, ints([d.between(1, 3)])], x.shape)


def _each(layer, kinds):
    return {kind.lower(): functools.partial(layer, kind) for kind in kinds.split()}


WEIGHTED = {
    "convolution": convolution,
    "grouped": functools.partial(convolution, grouped=True),
    "padded": lambda d, x: d.pick(convolution, depthwise)(d, pad("PAD", d, x)),
    "depthwise": depthwise,
    "dense": dense,
    "live_inputs": live_inputs,
    "mild_conv_2d": lambda d, x: mild("CONV_2D", d, x),
    "mild_depthwise_conv_2d": lambda d, x: mild("DEPTHWISE_CONV_2D", d, x),
}
_MOVES = concatenation, transpose, plain_slice, strided_slice, gather, upsampling, split, stack
LAYERS = {
    **WEIGHTED,
    **_each(pool, "AVERAGE_POOL_2D MAX_POOL_2D"),
    **_each(reduce, "MEAN REDUCE_MAX REDUCE_MIN SUM"),
    **_each(binary, "ADD SUB MUL MAXIMUM MINIMUM PRELU"),
    **_each(pointwise, "ABS ELU HARD_SWISH LEAKY_RELU LOGISTIC QUANTIZE RELU RELU6 SOFTMAX TANH"),
    **_each(pad, "PAD PADV2 MIRROR_PAD"),
    **{layer.__name__: layer for layer in (*_MOVES, blocks, broadcast, reverse, transposed)},
}


def scaled(program, factors):
    """The program behind a float32 input, times `factors`, and before a float32 output, plus 5."""
    graph = program.main
    (first,), (last,), start = graph.inputs, graph.outputs, graph.ops[0]
    graph.inputs = [raw := first.like(dtype=np.float32)]
    inputs = [raw, Tensor.constant(np.float32(factors))]
    product = graph.insert(start, "MUL", inputs, raw.like(), Options("Mul"))
    graph.insert(start, "QUANTIZE", [product], first)
    inputs = [graph.dequantize(None, last), Tensor.constant(np.float32([5]))]
    graph.outputs = [graph.insert(None, "ADD", inputs, inputs[0].like(), Options("Add"))]
    return program


def side_by_side(names, count, seed):
    """Many cases of some layers. Most lie between two copies, so that they work in the arena."""
    d = Draft(seed)
    for name in names:
        for case in range(count):
            x = d.input()
            y = reverse(d, LAYERS[name](d, reverse(d, x))) if case % 4 else LAYERS[name](d, x)
            y.name = f"{name}_{case}"
            d.graph.outputs.append(y)
    return d.program()


def mild_weights(d, x, shape, axis):
    """Like those of a trained layer, which every kernel can take. Also the output's scale."""
    most, count = d.pick(127, 127, 7, 2), shape[axis]
    values = d.random.integers(-most, most + 1, shape) * (
        d.random.random(shape) < d.pick(1, 1, 0.4)
    )
    matrix = np.moveaxis(values, axis, 0).reshape(count, -1)
    factors = np.minimum(
        d.random.uniform(0.3, 1.5, count) / (np.linalg.norm(matrix, axis=1) + 1), 0.4
    )
    before, after = x.quantization, Quantization.of(0.05, d.pick(-128, -20, 0, 30))
    scales = factors * after.scale / before.scale
    bias = (d.random.normal(size=count) * 30 + 0.3 * (10 - after.zero_point)) / factors
    bias = (bias + before.zero_point * matrix.sum(axis=1)).astype("i4")
    kernel = Tensor(shape, np.int8, "", Quantization.of(scales, axis=axis), values.astype(np.int8))
    return (
        kernel,
        Tensor((count,), np.int32, "", Quantization.of(scales * before.scale), bias),
        after,
    )


def mild(kind, d, x, taps=None, outputs=None):
    """A convolution or a depthwise one. With `taps` it keeps the size of the image."""
    if taps:
        sizes, fields = x.shape[1:3], {"padding": codes.SAME, "strideH": 1, "strideW": 1}
    else:
        taps, sizes, fields = window(d, x, True)
    fields["fusedActivationFunction"] = codes.ACTIVATIONS[d.pick("NONE", "RELU")]
    if kind == "CONV_2D":
        outputs, options = outputs or d.between(2, 13), "Conv2D"
        *constants, after = mild_weights(d, x, (outputs, *taps, x.shape[3]), 0)
    else:
        outputs, options, fields["depthMultiplier"] = x.shape[3], "DepthwiseConv2D", 1
        *constants, after = mild_weights(d, x, (1, *taps, outputs), 3)
    return d.add(kind, [x, *constants], (x.shape[0], *sizes, outputs), after, options, **fields)


def tower(seed, length=7):
    """A network that can run a few rows at a time: on an image or a sequence, and with skips."""
    d = Draft(seed)
    sizes = d.pick((d.between(14, 40), d.between(3, 12)), (24, 8), (1, d.between(40, 150)))
    x = d.input((1, *sizes, d.between(1, 6)), Quantization.of(0.05, d.between(-20, 20)))

    def same(y, outputs=None):
        return mild("CONV_2D", d, y, d.pick((1, 1), (3, 3), (5, 2)), outputs)

    def residual(y):
        z = same(mild("DEPTHWISE_CONV_2D", d, same(y), (3, 3)), y.shape[3])
        return d.add("ADD", [y, z], y.shape, Quantization.of(0.08, 3), "Add")

    def long_skip(y):
        if y.shape[1] % 2 or y.shape[2] % 2:
            return residual(y)
        fields = {"filterHeight": 2, "filterWidth": 2, "strideH": 2, "strideW": 2, "padding": 1}
        half = (1, y.shape[1] // 2, y.shape[2] // 2, y.shape[3])
        z = same(d.add("MAX_POOL_2D", [y], half, None, "Pool2D", **fields))
        z = d.add("QUANTIZE", [z], z.shape, y.quantization)
        inputs, shape = [z, ints(y.shape[1:3])], (*y.shape[:3], z.shape[3])
        z = d.add("RESIZE_NEAREST_NEIGHBOR", inputs, shape, None, "ResizeNearestNeighbor")
        shape = (*y.shape[:3], y.shape[3] + z.shape[3])
        return d.add("CONCATENATION", [z, y], shape, None, "Concatenation", axis=3)

    names = "mild_conv_2d mild_depthwise_conv_2d max_pool_2d average_pool_2d padv2 pad".split()
    names += "convolution grouped transposed prelu hard_swish plain_slice".split()
    layers = [same, residual, long_skip, *(functools.partial(LAYERS[name], d) for name in names)]
    for _ in range(length):
        before = len(d.graph.ops)
        y = d.pick(*layers[:5], *layers)(x)
        if 60 < y.size < 6000:
            x = y
        else:
            del d.graph.ops[before:]
    fields = {"filterHeight": x.shape[1], "filterWidth": x.shape[2], "strideH": 1, "strideW": 1}
    pooled, last = (1, 1, 1, x.shape[3]), seed % 6
    if last < 2:
        x = dense(d, x, length=x.size, density=[1, 0.1][last])
    elif last < 4:
        kind = ["AVERAGE_POOL_2D", "MAX_POOL_2D"][last - 2]
        x = d.add(kind, [x], pooled, None, "Pool2D", padding=codes.VALID, **fields)
    elif last == 4:
        x = d.add("MEAN", [x, ints([1, 2])], pooled, None, "Reducer", keepDims=True)
    d.graph.outputs.append(x)
    return d.program()


def tangle(seed, length=14):
    """Layers that mostly follow each other, and sometimes branch off."""
    d = Draft(seed)
    found = [d.input((1, d.between(5, 20), d.between(5, 20), d.between(1, 6)))]
    for _ in range(length):
        x = d.pick(*[found[-1]] * 8, *found[-4:])
        names = d.pick(WEIGHTED, WEIGHTED, ["add", "mul", "concatenation"], LAYERS, LAYERS)
        name = d.pick(*names) if x.size < 3000 else d.pick("plain_slice", "strided_slice")
        found.append(LAYERS[name](d, x if x.size > 8 else found[0]))
    d.graph.outputs += [x for x in found[1:] if not d.graph.readers(x)]
    return d.program()
