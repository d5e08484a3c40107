"""Builds the flat graph, and runs each block beside what replaces it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0.model import internals, probing, weights
from keras_l0.model.weight_layer import Weight
from keras_l0.structure.unfolding import generalizing, products, recording
from keras_l0.structure.unfolding.recording import Defeat, MaskOf, Recording, Slot

Path = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Traced:
    """A tensor of the flat graph, and what it holds for the probe's inputs.

    The masks are kept beside them, since some layers take them off their inputs.
    """

    symbol: Any
    tensor: Any
    symbol_mask: Any = None
    tensor_mask: Any = None

    @classmethod
    def of(cls, symbol: Any, tensor: Any) -> "Traced":
        return cls(symbol, tensor, internals.keras_mask(symbol), internals.keras_mask(tensor))


class Expander:
    """Replaces the blocks of a twin by their contents.

    Args:
        inputs: The flat graph's inputs.
        inference: Whether only inference has to stay the same.
        keep: The reason to leave a block whole, "" for one that needs no mention, or None.
        share: The tolerance of each comparison.
        literal: Whether a fixed `training` is passed on even where it changes nothing. In some
            releases of Keras it then also holds for the layers that run afterwards.

    Attributes:
        placed: Each operation of the flat graph, with the names of the blocks around it.
        opened: The blocks that were unfolded.
        opaque: Why each other block was not, by its `id`.
        fixing: The `id`s of the unfolded blocks that fix `training` for one of their layers.
    """

    def __init__(
        self,
        inputs: list[Traced],
        inference: bool,
        keep: Callable[[Any], str | None],
        share: float,
        literal: bool,
    ) -> None:
        self._inference, self._keep, self._share = inference, keep, share
        self._literal = literal
        self._anchor = next((x for x in inputs if x.symbol.dtype != "string"), inputs[0])
        self._weights: dict[int, Weight] = {}
        self._dense: dict[int, Any] = {}
        self.placed: list[tuple[Any, Path]] = []
        self.opened: list[Any] = []
        self.opaque: dict[int, str] = {}
        self.fixing: set[int] = set()

    def call(self, operation: Any, args: Any, kwargs: Any, path: Path) -> Any:
        """Adds one call to the flat graph: the operation's contents if they pass, or itself."""
        if internals.is_graph(operation) or recording.is_custom(operation):
            reason = self._keep(operation)
            if reason is None and id(operation) not in self.opaque:
                try:
                    return self.open(operation, args, kwargs, (*path, operation.name))
                except Defeat as defeat:
                    reason = str(defeat)
            if reason:
                self.opaque[id(operation)] = reason
        return self._leaf(operation, args, kwargs, path)

    def open(self, block: Any, args: Any, kwargs: Any, path: Path) -> Any:
        """Adds a block's contents to the flat graph, or raises `Defeat` and adds nothing."""
        if block.activity_regularizer is not None and not self._inference:
            raise Defeat("has an activity regularizer")
        is_graph = internals.is_graph(block)
        wanted = _run(block, args, kwargs)
        free = any(None in x.symbol.shape[1:] for x in _values((args, kwargs)))
        marks, defeats = (len(self.placed), len(self.opened)), []
        for fix_sizes in (False, True) if free and not is_graph else (False,):
            try:
                if is_graph:
                    outputs = self.graph(block, args, kwargs, path)
                else:
                    outputs = self._block(block, args, kwargs, path, fix_sizes)
                    self.opened.append(block)
                if not probing.agree(_tensors(outputs), wanted, self._share):
                    raise Defeat("gives other outputs when it is unfolded")
                return self._with_masks(block, args, kwargs, outputs, wanted, path)
            except Exception as error:
                del self.placed[marks[0] :], self.opened[marks[1] :]
                defeats.append(error)
        if isinstance(defeats[-1], Defeat):
            raise defeats[-1]
        raise Defeat(f"does not run unfolded ({recording.summary(defeats[-1])})") from defeats[-1]

    def graph(self, model: Any, args: Any, kwargs: Any, path: Path) -> Any:
        """Adds the layers of a Sequential or Functional model."""
        given = _values(args[0] if args else kwargs["inputs"])
        if [x.symbol.ndim for x in given] != [x.ndim for x in model.inputs]:
            raise Defeat("changes the rank of its input")
        masks = _values(kwargs.get("mask"))
        if len(masks) == len(given):
            given = [self._masked(x, m, path) for x, m in zip(given, masks, strict=True)]
        pairs = zip(given, model.inputs, strict=True)
        inputs = [self._cast(x, declared.dtype, path) for x, declared in pairs]
        fixed = _fixed_mode(kwargs)

        def call(operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
            if internals.graphs_override_training():
                kwargs = {key: value for key, value in kwargs.items() if key != "training"}
            return self._inner(operation, args, kwargs, path, fixed)

        outputs = internals.run_graph(model, inputs, call)
        return outputs[0] if isinstance(outputs, list | tuple) and len(outputs) == 1 else outputs

    def _block(self, block: Any, args: Any, kwargs: Any, path: Path, fix_sizes: bool) -> Any:
        def converted(x: Any) -> Any:
            casts = isinstance(x, Traced) and block.autocast and "float" in x.symbol.dtype
            return self._cast(x, block.input_dtype, path) if casts else x

        fixed = _fixed_mode(kwargs)
        kwargs = {key: value for key, value in kwargs.items() if key != "training"}
        args, kwargs = keras.tree.map_structure(converted, (args, kwargs))
        plan = self._plan(block, args, kwargs, fixed, fix_sizes)
        plan = products.as_dense(plan, block, self._dense)
        if path and not internals.sublayers(block):
            kernels = {id(kernel.variable) for kernel in weights.all_kernels(block)}
            if any(id(source) in kernels for source in plan.sources):
                raise Defeat("uses a kernel of its own otherwise than in `x @ kernel`")
        given = _values((args, kwargs))
        slots = [self._source(block, source, given, path) for source in plan.sources]

        def filled(nest: Any) -> Any:
            return keras.tree.map_structure(
                lambda x: slots[x.index] if isinstance(x, Slot) else x, nest
            )

        for call in plan.calls:
            if _fixed_mode(call.kwargs) is not None:
                self.fixing.add(id(block))
            if isinstance(call.operation, generalizing.Spread):
                made = self._spread(filled(call.args)[0], call.operation.shape, path)
            else:
                given, named = filled((call.args, call.kwargs))
                made = self._inner(call.operation, given, named, path, fixed)
            slots += keras.tree.flatten(made)
        return filled(plan.outputs)

    def _plan(
        self, block: Any, args: Any, kwargs: Any, fixed: bool | None, fix_sizes: bool
    ) -> Recording:
        def record(growth: int, training: bool) -> Recording:
            stand_ins = keras.tree.map_structure(
                lambda x: _stand_in(x, growth, fix_sizes) if isinstance(x, Traced) else x,
                (args, kwargs),
            )
            return recording.record(block, stand_ins[0], stand_ins[1], training, self._inference)

        plan = record(0, bool(fixed))
        other_size = record(1, bool(fixed))
        if fixed is None and not self._inference and internals.takes(block, "training"):
            plan = generalizing.over_modes(plan, record(0, True))
            other_size = generalizing.over_modes(other_size, record(1, True))
        plan = generalizing.over_sizes(plan, other_size)
        for call in () if self._inference else plan.calls:
            if generalizing.keras_operation(call.operation):
                call.operation.get_config()  # Raises if the result could not be saved.
        return plan

    def _source(self, block: Any, source: Any, given: list[Traced], path: Path) -> Any:
        if source is None:
            return None
        if isinstance(source, int):
            return given[source]
        if isinstance(source, MaskOf):
            return Traced(given[source.index].symbol_mask, given[source.index].tensor_mask)
        if isinstance(source, np.ndarray):
            zero = self._apply(lambda x: ops.sum(ops.zeros_like(x)), self._anchor, path)
            return self._apply(lambda x: ops.cast(x, source.dtype.name) + source, zero, path)
        if id(source) not in self._weights:
            self._weights[id(source)] = Weight.holding(source, block)
        return self._leaf(self._weights[id(source)], (self._anchor,), {}, path)

    def _spread(self, row: Traced, shape: tuple[int, ...], path: Path) -> Traced:
        def column(x: Any) -> Any:
            first = x[(slice(None), *[0] * (len(x.shape) - 1))]
            zeros = ops.cast(ops.zeros_like(first), row.symbol.dtype)
            return ops.reshape(zeros, (-1, *[1] * (len(shape) - 1)))

        return self._apply(
            lambda xs: ops.add(*xs), [row, self._apply(column, self._anchor, path)], path
        )

    def _inner(self, operation: Any, args: Any, kwargs: Any, path: Path, fixed: bool | None) -> Any:
        """Adds a call within a block whose caller may have fixed `training`."""
        mode = _fixed_mode(kwargs) if _fixed_mode(kwargs) is not None else fixed
        kwargs = {key: value for key, value in kwargs.items() if key != "training"}
        literal = self._literal and isinstance(operation, keras.Layer)
        if mode is False and isinstance(operation, keras.layers.Dropout) and not literal:
            return _values((args, kwargs))[0]
        if mode is not None and (literal or _heeds_training(operation)):
            kwargs["training"] = mode
        return self.call(operation, args, kwargs, path)

    def _with_masks(
        self, block: Any, args: Any, kwargs: Any, outputs: Any, wanted: Any, path: Path
    ) -> Any:
        """Puts on the outputs the masks that Keras puts on those of the block."""
        flat, masks = keras.tree.flatten(outputs), map(_mask, keras.tree.flatten(wanted))
        for index, mask in enumerate(masks):
            if mask is not None and flat[index].tensor_mask is None:
                first = _symbols(args[0] if args else next(iter(kwargs.values())))
                previous = _symbols(kwargs.get("mask"))
                if previous is None:
                    previous = keras.tree.map_structure(_mask, first)
                symbol = keras.tree.flatten(block.compute_mask(first, previous))[index]
                flat[index] = self._masked(flat[index], Traced(symbol, mask), path)
        return keras.tree.pack_sequence_as(outputs, flat)

    def _masked(self, value: Traced, mask: Traced, path: Path) -> Traced:
        """Only a model can be handed a mask to hang on a tensor, so this takes a tiny one."""
        inner = keras.Input(value.symbol.shape[1:], dtype=value.symbol.dtype, name="unmasked")
        identity = keras.layers.Identity(autocast=False, dtype=_policy(inner), name="masked")
        carrier = keras.Model(inner, identity(inner), name="mask")
        carrier.supports_masking = True
        result = self._leaf(carrier, (value,), {"mask": mask}, path)
        return Traced(result.symbol, result.tensor, mask.symbol, mask.tensor)

    def _cast(self, value: Traced, dtype: str, path: Path) -> Traced:
        if value.symbol.dtype == dtype:
            return value
        result = self._apply(lambda x: ops.cast(x, dtype), value, path)
        if value.symbol_mask is None:
            return result
        return self._masked(result, Traced(value.symbol_mask, value.tensor_mask), path)

    def _apply(self, function: Callable[[Any], Any], value: Any, path: Path) -> Traced:
        return Traced(function(_symbols(value)), function(_tensors(value)))

    def _leaf(self, operation: Any, args: Any, kwargs: Any, path: Path) -> Any:
        if isinstance(operation, keras.layers.Reshape) and not operation.built:
            # Keras 3.10 would take the probe's size for a free axis.
            operation(*_symbols(args))
        tensors = keras.tree.flatten(_run(operation, args, kwargs))
        symbols = operation(*_symbols(args), **_symbols(kwargs))
        self.placed.append((operation, path))
        pairs = zip(keras.tree.flatten(symbols), tensors, strict=True)
        return keras.tree.pack_sequence_as(symbols, [Traced.of(*pair) for pair in pairs])


def _policy(tensor: Any) -> str:
    return tensor.dtype if "float" in tensor.dtype else "float32"


def _mask(tensor: Any) -> Any:
    return None if tensor is None else internals.keras_mask(tensor)


def _fixed_mode(kwargs: dict[str, Any]) -> bool | None:
    return None if kwargs.get("training") is None else bool(kwargs["training"])


def _heeds_training(operation: Any) -> bool:
    """Many layers take `training` and do nothing with it."""
    if isinstance(operation, keras.layers.BatchNormalization):
        return bool(operation.trainable)
    if not isinstance(operation, keras.Layer):
        return False
    draws = len(operation.variables) > len(operation.weights)
    return draws or recording.is_custom(operation) or bool(internals.sublayers(operation))


def _values(nest: Any) -> list[Traced]:
    return [x for x in keras.tree.flatten(nest) if isinstance(x, Traced)]


def _side(nest: Any, pick: Callable[[Traced], tuple[Any, Any]]) -> Any:
    def one(value: Any) -> Any:
        if not isinstance(value, Traced):
            return value
        tensor, mask = pick(value)
        internals.set_keras_mask(tensor, mask)
        return tensor

    return keras.tree.map_structure(one, nest)


def _symbols(nest: Any) -> Any:
    return _side(nest, lambda x: (x.symbol, x.symbol_mask))


def _tensors(nest: Any) -> Any:
    return _side(nest, lambda x: (x.tensor, x.tensor_mask))


def _run(operation: Any, args: Any, kwargs: Any) -> Any:
    if isinstance(operation, keras.Layer) and _fixed_mode(kwargs) is None:
        kwargs = kwargs | {"training": False}
    with keras.StatelessScope():
        return operation(*_tensors(args), **_tensors(kwargs))


def _stand_in(value: Traced, growth: int, fix_sizes: bool) -> Any:
    """A new symbolic tensor with a batch size, and with `fix_sizes` every other size too."""

    def like(symbol: Any, tensor: Any) -> Any:
        shape = list(symbol.shape)
        for axis, size in enumerate(tensor.shape):
            if shape[axis] is None and (fix_sizes or not axis):
                # The batch grows in proportion, since some layers fold other axes into it.
                shape[axis] = size + growth if axis else size * (3 + 2 * growth)
        return keras.KerasTensor(shape, symbol.dtype)

    result = like(value.symbol, value.tensor)
    if value.symbol_mask is not None and value.tensor_mask is not None:
        internals.set_keras_mask(result, like(value.symbol_mask, value.tensor_mask))
    return result
