"""The step that takes a cell through a sequence, in each form that its weights can have."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keras_l0.c.refusals import Unsupported
from keras_l0.c.rules import weighted
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import (
    INT16,
    INT32,
    Argument,
    Array,
    Buffer,
    Call,
    Function,
    Place,
    Record,
    Scratch,
    Way,
    WeightForm,
)
from keras_l0.c.weights import products
from keras_l0.c.work import Work, times, total
from keras_l0.ir import Tensor
from keras_l0.ir.cells import CARRY_BITS, Gives, Product, Rescaling

_MOST_ROWS = 2**16
_SKIPS = "Masked steps are skipped, so an input with fewer of them takes longer than one with many."
_VECTOR, _SUMS = INT16, INT32
_CONVERSION_FIELDS = (
    "from_bytes",
    "from_zero",
    "shift",
    "multiplier",
    "to_bytes",
    "to_zero",
    "most",
)


@dataclass(frozen=True)
class CellCode:
    """How the C computes a cell. `kernels/recurrent.c` has the fields that this fills.

    Attributes:
        matrices: By the names of their fields. Their rows are in the order that the kernel takes.
        rows: How many sums come before those of the features.
        unit_work: What the cell does for one unit in one step.
        settings: Any other fields that it uses.
    """

    kind: str
    function: Function
    units: int
    has_carry: bool
    matrices: dict[str, Product]
    rows: int
    unit_work: Work
    settings: dict[str, int | Array]
    macros: tuple[str, ...] = ()


@dataclass(frozen=True)
class Passage:
    """What goes into a cell and comes out of it. Each tensor has how it is rescaled.

    Attributes:
        first: The state to start from. Without it, that is zero or what the last run left.
        mask: The steps to take, if not all.
        is_time_major: Whether the sequences have their steps before their batch.
    """

    source: tuple[Tensor, Rescaling]
    outputs: dict[Gives, tuple[Tensor, Rescaling]]
    first: dict[Gives, tuple[Tensor, Rescaling]] = field(default_factory=dict)
    mask: Tensor | None = None
    is_backwards: bool = False
    is_time_major: bool = False
    is_stateful: bool = False


def in_fours(count: int) -> int:
    return count + -count % 4


def rate(uses: int) -> float:
    """The time that a byte is worth, for weights that a run reads so often."""
    return min(weighted.DENSE_RATE * uses, weighted.CONVOLUTION_RATE)


def by_unit(product: Product, units: int) -> Product:
    """From one gate after another to one unit after another."""
    return product.rows(np.arange(len(product.weights)).reshape(-1, units).T.reshape(-1))


def _conversion(rescaling: Rescaling, before: np.dtype, after: np.dtype) -> tuple[int, ...]:
    """The fields of `l0_conversion`."""
    left, bits = max(16 - rescaling.shift, 0), min(8 * after.itemsize, CARRY_BITS)
    left -= left > 0  # A multiplier has 15 bits, which leaves it just room for that.
    multiplier = rescaling.multiplier << 31 - rescaling.shift - left
    source = before.itemsize, rescaling.before, left, multiplier
    return (*source, after.itemsize, rescaling.after, 2 ** (bits - 1) - 1)


class _Loop:
    """The calls for one layer."""

    def __init__(self, builder: Builder, cell: CellCode, passage: Passage) -> None:
        self._cell, self._passage = cell, passage
        self._records: dict[tuple[int, ...], Record] = {}
        self._batch, self.steps, self._features = passage.source[0].shape
        if passage.is_time_major:
            self._batch, self.steps = self.steps, self._batch
        self._source = builder.take(passage.source[0])
        self._first = {name: builder.take(x) for name, (x, _) in passage.first.items()}
        self._mask = builder.take(passage.mask) if passage.mask else None
        self.results = {name: Buffer(x.size, x.dtype) for name, (x, _) in passage.outputs.items()}

        # The vector's length lets a product read whole fours from either of its parts.
        length = cell.units + cell.units % 2 + in_fours(self._features) + 2
        sizes = {Gives.LAST: (length, _VECTOR), Gives.CARRY: (cell.units * cell.has_carry, _SUMS)}
        inputs = cell.matrices.get("input_weights")
        self._scratch = 4 * (cell.rows + (in_fours(len(inputs.weights)) if inputs else 0))
        self._state: dict[Gives, Argument] = {Gives.CARRY: 0}
        self._state_at, kept = self._scratch, []
        for name, (size, dtype) in ((x, y) for x, y in sizes.items() if y[0]):
            if passage.is_stateful:
                kept.append(Buffer.state(np.zeros(self._batch * size, dtype)))
                self._state[name] = Place(kept[-1], 0, (size,))
            else:
                self._state[name] = Scratch(dtype, self._scratch)
                self._scratch += size * dtype.itemsize
        self.reads = [self._source, *self._first.values(), *filter(None, [self._mask]), *kept]
        self.writes = [*self.results.values(), *kept]

    def way(self, form: products.ProductForm) -> Way:
        cell, steps = self._cell, self._batch * self.steps
        packed = {name: form.pack(matrix) for name, matrix in cell.matrices.items()}
        record = self._record(form, {name: Array(name, x.data) for name, x in packed.items()})
        calls = [call for example in range(self._batch) for call in self._calls(record, example)]
        converted = self._features + cell.units * (Gives.SEQUENCE in self.results)
        each = total(
            *(x.work for x in packed.values()),
            times(cell.units, cell.unit_work),
            times(converted, load=1, store=1, arithmetic=10, branch=3, multiply=3),
            {"call": 3 + len(packed)},
        )
        kind = f"{cell.kind}{' in int16' * (self._source.dtype == INT16)}, {form.words}"
        return Way(tuple(calls), times(steps, each), self._scratch, self._lead(), kind, cell.macros)

    def _lead(self) -> int | None:
        """A step's output is written once its features have been taken."""
        passage, result = self._passage, self.writes[0]
        if self._batch > 1 or self._first or self._mask or len(self.results) > 1:
            return None
        if Gives.SEQUENCE not in self.results:
            return 0
        return None if passage.is_backwards else max(result.nbytes - self._source.nbytes, 0)

    def _record(self, form: products.ProductForm, weights: dict[str, Array]) -> Record:
        cell, (source, rescaling) = self._cell, self._passage.source
        rows = self._batch if self._passage.is_time_major else 1
        stride = rows * self._features * source.dtype.itemsize
        fields: dict[str, int | tuple[int, ...] | Array | Function] = {
            "cell": cell.function,
            "product": Function(f"l0_product_{form.name}_s16", f"product_{form.name}"),
            **dict.fromkeys(("weights", "input_weights", "constants", "gate_curve", "sigmoid"), 0),
            "units": cell.units,
            "rows": cell.rows,
            "features": self._features,
            "steps": self.steps,
            "shift": 0,
            "least": 0,
            "input_stride": -stride if self._passage.is_backwards else stride,
            "output_stride": 0,
            "to_vector": _conversion(rescaling, source.dtype, _VECTOR),
            "to_output": (0,) * len(_CONVERSION_FIELDS),
        }
        if Gives.SEQUENCE in self.results:
            result, rescaling = self._passage.outputs[Gives.SEQUENCE]
            fields["output_stride"] = rows * cell.units * result.dtype.itemsize
            fields["to_output"] = _conversion(rescaling, _VECTOR, result.dtype)
        return Record("l0_recurrent", {**fields, **weights, **cell.settings}, 116)

    def _calls(self, record: Record, example: int) -> list[Call]:
        """For one example of the batch, since those share the scratch space."""
        passage, units, calls = self._passage, self._cell.units, []
        state = {
            name: Place(x.buffer, example * x.strides[0]) if isinstance(x, Place) else x
            for name, x in self._state.items()
        }
        types = {Gives.LAST: _VECTOR, Gives.CARRY: _SUMS}
        if not passage.is_stateful:
            arguments = Scratch(offset=self._state_at), 0, self._scratch - self._state_at
            calls.append(Call(Function("memset"), arguments))
        for name, (tensor, rescaling) in passage.first.items():
            places = Place(self._first[name], example * units), state[name]
            conversion = _conversion(rescaling, tensor.dtype, types[name])
            calls.append(self._converting(conversion, places))
        rows = example if passage.is_time_major else example * self.steps
        start = rows + (self.steps - 1) * passage.is_backwards
        sequence = self.results.get(Gives.SEQUENCE)
        ends = (
            Place(self._source, start * self._features),
            Place(self._mask, start) if self._mask else 0,
            Place(sequence, rows * units) if sequence else 0,
        )
        memory = state[Gives.LAST], state[Gives.CARRY], Scratch(_SUMS)
        calls.append(Call(Function("l0_run_recurrent", "recurrent"), (record, *ends, *memory)))
        for name, (tensor, rescaling) in passage.outputs.items():
            if name is not Gives.SEQUENCE:
                both = state[name], Place(self.results[name], example * units)
                conversion = _conversion(rescaling, types[name], tensor.dtype)
                calls.append(self._converting(conversion, both))
        return calls

    def _converting(self, fields: tuple[int, ...], places: Sequence[Argument]) -> Call:
        """The examples of a batch share its record."""
        new = Record("l0_conversion", dict(zip(_CONVERSION_FIELDS, fields, strict=True)), 28)
        arguments = self._records.setdefault(fields, new), *places, self._cell.units
        return Call(Function("l0_convert", "convert"), arguments)


def add_loop(builder: Builder, cell: CellCode, passage: Passage) -> None:
    """Adds the step, and binds its outputs."""
    matrices = [matrix.weights for matrix in cell.matrices.values()]
    if max(size for matrix in matrices for size in matrix.shape) >= _MOST_ROWS:
        raise Unsupported(f"it has more than {_MOST_ROWS - 1:,} gates or features")
    loop = _Loop(builder, cell, passage)
    forms = [WeightForm.of(loop.way(form)) for form in products.FORMS]
    builder.add_weighted(loop.reads, loop.writes, matrices, forms, rate(loop.steps))
    if passage.mask and _SKIPS not in builder.notes:
        builder.notes.append(_SKIPS)
    for name, (tensor, _) in passage.outputs.items():
        builder.bind(tensor, loop.results[name])
