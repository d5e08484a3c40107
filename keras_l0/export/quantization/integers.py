"""Rewrites a float32 program to compute in int8 or int16, from the ranges of its tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from keras_l0.export.quantization import cells, clips, selection
from keras_l0.export.quantization.ranges import Ranges
from keras_l0.ir import Graph, Op, Program, Quantization, Tensor, kernels, operators
from keras_l0.ir.cells import RECURRENT, Gives, outputs_of
from keras_l0.ir.operators import INTEGER_FORMS, Role
from keras_l0.tflite import int8_weights, trained_scales

_MOST_GAIN = 128
"""Runtimes refuse an output whose scale is much finer than that of its sum."""
_COARSEST_SUM = 0.5
"""A bias is rounded to a sum's scale. Trained steps keep it below this share of the output's."""
_BIAS_LIMIT = 2**30
_WORTH_CENTERING = 0.25
"""The share of zeros from which a table may be smaller in a sparse format, which stores no 0."""
_AVERAGE = ("AVERAGE_POOL_2D", "RESIZE_BILINEAR")


@dataclass(frozen=True)
class Scheme:
    """What to quantize to.

    Attributes:
        dtype: The type of an operator's activations. Weights are int8.
        stays_float: The operators to leave in float32.
        per_channel: Whether every kernel gets a scale for each channel, needed or not.
        ends: Whether the program takes and gives integers.
    """

    dtype: Callable[[Op], np.dtype]
    stays_float: Callable[[Op], bool]
    per_channel: bool = False
    ends: bool = False


_Format = tuple[np.dtype, Quantization]


def for_range(low: float, high: float, dtype: np.dtype) -> Quantization:
    """The scale and zero point that cover a range, and zero."""
    low, high = min(low, 0), max(high, 0)
    high = high if high - low > 1e-12 else 1e-4
    if dtype == np.int16:  # One of its spare bits is room for what the samples did not show.
        return Quantization.of(max(high, -low) / 2**14)
    scale = (high - low) / 255
    return Quantization.of(scale, round(-128 - low / scale))


def quantized(program: Program, ranges: Ranges, scheme: Scheme) -> Program:
    """A new program. Each of its tensors has the `origin` of the one that it stands for."""
    program = program.copy()
    graphs = [_Rewriter(x, ranges, scheme, x is not program.main).run() for x in program.graphs]
    return replace(program, graphs=graphs)


class _Rewriter:
    def __init__(self, graph: Graph, ranges: Ranges, scheme: Scheme, is_loop: bool) -> None:
        self._old, self._ranges, self._scheme = graph, ranges, scheme
        self._ends = scheme.ends and not is_loop
        self._chosen = selection.choose(graph, self._is_able, is_loop, self._ends)
        self._new = Graph([], [], [])
        # For each old tensor, the new ones that hold its value. The first is the one computed.
        self._forms: dict[Tensor, dict[_Format | None, Tensor]] = {}
        self._dtype: np.dtype = np.dtype(np.int8)
        """That of the operator in hand."""
        self._shared = self._ranges_to_share()

    def run(self) -> Graph:
        exact = selection.exact_tensors(self._old)
        for tensor in self._old.inputs:
            types = map(self._scheme.dtype, self._old.readers(tensor))
            self._dtype = max(types, default=self._dtype)
            as_integers = self._ends and tensor.origin in self._ranges and tensor not in exact
            self._new.inputs.append(self._made(tensor, self._own(tensor) if as_integers else None))
        for op in self._old.ops:
            self._op, self._dtype = op, self._scheme.dtype(op)
            self._new.ops.append(self._rewritten(op))
        self._new.outputs = list(map(self._output, self._old.outputs))
        clips.drop_idle(self._new)
        return self._new

    def _output(self, old: Tensor) -> Tensor:
        if not self._ends or old.origin not in self._ranges:
            return self._floats(old)
        if writer := self._old.producer(old):
            self._dtype = self._scheme.dtype(writer)
        return self._integers(old)

    def _is_able(self, op: Op) -> bool:
        seen = (
            x.origin in self._ranges for x in (*selection.floats_in(op), *op.outputs) if x.is_float
        )
        return self._version(op) is not None and all(seen) and not self._scheme.stays_float(op)

    def _version(self, op: Op) -> int | None:
        return (
            INTEGER_FORMS[op.kind].int8
            if self._scheme.dtype(op) == np.int8
            else INTEGER_FORMS[op.kind].int16
        )

    def _ranges_to_share(self) -> dict[Tensor, Tensor]:
        """For a tensor that only goes into a concatenation or the like, the result of that."""
        shared: dict[Tensor, Tensor] = {}
        for op in reversed(self._old.ops):
            joins = sum(x.is_float for x in op.inputs) > 1
            passes_on = len(op.outputs) == 1 and op.output in shared and op.kind not in _AVERAGE
            if op in self._chosen and operators.moves(op.kind) and (joins or passes_on):
                private = filter(self._old.is_private, selection.floats_in(op))
                shared |= dict.fromkeys(private, shared.get(op.output, op.output))
        return shared

    def _own(self, tensor: Tensor) -> Quantization:
        """The quantization that a tensor's values ask for."""
        if tensor.data is None:
            low, high = self._ranges[self._shared.get(tensor, tensor).origin]
            return for_range(low, high, self._dtype)
        values = tensor.data
        if self._dtype == np.int8 and values.ndim > 1 and (values == 0).mean() >= _WORTH_CENTERING:
            return int8_weights.scales_for(values, None)
        return for_range(float(values.min()), float(values.max()), self._dtype)

    def _made(self, old: Tensor, quantization: Quantization | None) -> Tensor:
        new = old
        if quantization is not None:
            new = replace(old, dtype=self._dtype, quantization=quantization)
        self._forms.setdefault(old, {})[(self._dtype, quantization) if quantization else None] = new
        return new

    def _floats(self, old: Tensor) -> Tensor:
        forms = self._forms.get(old)
        if old.is_constant or not forms:
            return old
        if None not in forms:
            self._new.dequantize(None, next(iter(forms.values())), self._made(old, None))
        return forms[None]

    def _integers(self, old: Tensor, wanted: Quantization | None = None) -> Tensor:
        """The tensor in this quantization, or in whichever it has."""
        if not old.is_float:
            return old
        forms = self._forms.setdefault(old, {})
        wanted = wanted or self._present(old) or self._own(old)
        if (key := (self._dtype, wanted)) in forms:
            return forms[key]
        if old.data is not None:
            self._made(old, wanted).store(wanted.stored(old.data, self._dtype))
        else:
            source = next(iter(forms.values()))
            version = 1 + (np.int16 in (self._dtype, source.dtype))
            result = self._made(old, wanted)
            layers = self._op.layers if self._old.ops else ()
            self._new.ops.append(Op("QUANTIZE", [source], [result], version=version, layers=layers))
        return forms[key]

    def _present(self, old: Tensor) -> Quantization | None:
        """The first that the tensor has in the type of the operator in hand."""
        formats = filter(None, self._forms.get(old, ()))
        return next((found for dtype, found in formats if dtype == self._dtype), None)

    def _rewritten(self, op: Op) -> Op:
        if op not in self._chosen:
            inputs = list(map(self._floats, op.inputs))
            return op.but(inputs=inputs, outputs=[self._made(x, None) for x in op.outputs])
        if op.kind == RECURRENT:
            return self._recurrent(op)
        rule, result = INTEGER_FORMS[op.kind], None
        if rule.role is Role.AFFINE:
            inputs, result = self._affine(op)
        elif rule.role is Role.MOVES:
            result = self._common(op)
            inputs = [self._integers(x, result) for x in op.inputs]
        else:
            inputs = [self._integers(x, self._for_factor(op, x)) for x in op.inputs]
            result = self._rescaled(op, inputs) if rule.role is Role.RESCALES else None
        options = op.options
        if op.kind in ("ADD", "SUB") and self._dtype == np.int16:
            options = options.but(potScaleInt16=False)
        outputs = [self._made(x, result) for x in op.outputs]
        version = max(op.version, self._version(op) or 1)
        return op.but(inputs=inputs, outputs=outputs, options=options, version=version)

    def _recurrent(self, op: Op) -> Op:
        inputs, given = list(map(self._integers, op.inputs)), outputs_of(op)
        peak = self._ranges[given.pop(Gives.PEAK).origin][1] if Gives.PEAK in given else 1
        cell = cells.fixed(op.options["cell"], inputs[0], peak)
        outputs = [self._made(x, self._own(x)) for x in given.values()]
        options = op.options.but(cell=cell, gives=tuple(given))
        return op.but(inputs=inputs, outputs=outputs, options=options)

    def _common(self, op: Op) -> Quantization:
        """The one quantization of an operator that only moves or picks values."""
        data = [x for x in op.inputs if x.is_float]
        present = set(map(self._present, data))
        if len(present) == 1 and (found := present.pop()) is not None:
            return found
        return self._own(data[0] if len(data) == 1 else op.output)

    def _for_factor(self, op: Op, tensor: Tensor) -> Quantization | None:
        """A matrix product's constant is a kernel, and those are symmetric."""
        if op.kind != "BATCH_MATMUL" or tensor.data is None:
            return None
        return int8_weights.scales_for(tensor.data, None, highest=np.iinfo(self._dtype).max)

    def _rescaled(self, op: Op, inputs: list[Tensor]) -> Quantization:
        if (fixed := INTEGER_FORMS[op.kind].fixed) is not None:
            return fixed if self._dtype == np.int8 else operators.FIXED_INT16
        if op.kind == "RELU6" and inputs[0].quantization:  # TFLite Micro ignores any other.
            return inputs[0].quantization
        scales = [x.quantization.scale for x in inputs if x.quantization]
        if op.kind in ("MUL", "BATCH_MATMUL"):
            return self._at_least(op.output, float(np.prod(scales)) / _MOST_GAIN)
        return self._at_least(op.output, max(scales) / _MOST_GAIN * (op.kind in ("ADD", "SUB")))

    def _at_least(self, tensor: Tensor, scale: float) -> Quantization:
        own = self._own(tensor)
        return own if own.scale >= scale else Quantization.of(scale, own.zero_point)

    def _affine(self, op: Op) -> tuple[list[Tensor], Quantization]:
        place, axis = kernels.AFFINE[op.kind][0], kernels.INPUTS[op.kind][1]
        new, kernel, bias = op.but(), op.inputs[1], kernels.bias_of(op)
        source = new.inputs[place] = self._integers(op.inputs[place])
        assert source.quantization is not None
        step, is_wide = source.quantization.scale, self._dtype == np.int16
        # A nearly dead channel takes a coarser scale than its weights need, or its bias overflows.
        least = 0.0 if bias is None else np.abs(bias.values) / (step * _BIAS_LIMIT * 256**is_wide)
        if trained := trained_scales.find(kernel.values, axis):
            most = _COARSEST_SUM * self._own(op.output).scale / step
            scales = trained_scales.bounded(trained, kernel.values, axis, least, most)
        else:
            each = (
                self._scheme.per_channel
                or np.max(least) > int8_weights.scales_for(kernel.values, None).scale
                or int8_weights.needs_channel_scales(kernel.values, axis)
            )
            scales = int8_weights.scales_for(kernel.values, axis if each else None, least)
        forms = self._forms.setdefault(kernel, {})
        if (self._dtype, scales) not in forms:
            self._made(kernel, scales).store(int8_weights.rounded(kernel.values, scales))
        new.inputs[1] = forms[self._dtype, scales]
        sums = Quantization.of(scales.scales.astype(np.float64) * step)
        if bias is not None:
            stored = sums.stored(bias.values, np.int64 if is_wide else np.int32)
            kernels.set_bias(new, Tensor(bias.shape, stored.dtype, bias.name, sums, stored))
        return new.inputs, self._at_least(op.output, float(sums.scales.max()) / _MOST_GAIN)
