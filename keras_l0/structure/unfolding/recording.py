"""Records what a block's `call` does, by running it on symbolic tensors.

The block is a twin that we own, so its attributes may be swapped for the length of a recording.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals
from keras_l0.structure.unfolding import tf_calls


class Defeat(Exception):
    """A block cannot be unfolded. The message goes on from the block's name."""


@dataclass(frozen=True)
class Slot:
    """A tensor of a recording, by its place among all of them."""

    index: int


@dataclass(frozen=True)
class RecordedCall:
    """One call of a layer or an operation, with a `Slot` for each tensor."""

    operation: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[Slot]


@dataclass(frozen=True)
class Recording:
    """One run of a block.

    Attributes:
        sources: What fills the first slots: an input's index, that index in a `MaskOf`, one of the
            block's own variables, a fixed array, or None for a slot that nothing reads.
        shapes: The shape of each slot.
        outputs: What `call` returned, with slots for tensors.
    """

    sources: list[Any]
    calls: list[RecordedCall]
    shapes: list[tuple[int | None, ...]]
    outputs: Any


@dataclass(frozen=True)
class MaskOf:
    index: int


class _Watch(keras.StatelessScope):
    """Notes the variables that are used outside any layer: their values would be baked in."""

    def __init__(self) -> None:
        super().__init__()
        self.used: list[Any] = []

    def get_current_value(self, variable: Any) -> Any:
        self.used.append(variable)
        return super().get_current_value(variable)

    def add_update(self, update: Any) -> None:
        self.used.append(update[0])


def is_custom(operation: Any) -> bool:
    """Whether an operation runs code of the user's or of another library."""
    if type(operation) is keras.layers.Lambda:
        return True
    module = getattr(type(operation).call, "__module__", None) or ""
    ours = module.startswith(("keras.", "keras_l0.")) and ".applications." not in module
    return isinstance(operation, keras.Layer) and not ours


def record(block: Any, args: Any, kwargs: Any, training: bool, inference: bool) -> Recording:
    """Runs `block.call` on arguments whose tensors are new symbolic ones, with their masks.

    With `inference`, the losses that it adds are ignored.
    """
    given = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, keras.KerasTensor)]
    sources: list[tuple[Any, Any]] = list(zip(given, range(len(given)), strict=True))
    masks = ((internals.keras_mask(x), MaskOf(i)) for i, x in enumerate(given))
    sources += [(mask, source) for mask, source in masks if mask is not None]
    inner = [layer for layer in internals.walk(block)[1:] if is_custom(layer)]
    before = [internals.count_calls(layer) for layer in inner]
    try:
        with _prepared(block, sources, inference), _Watch() as watch, tf_calls.translated():
            kwargs = kwargs | _masks(block, args, kwargs)
            mode = {"training": training} if internals.takes(block, "training") else {}
            outputs = block.call(*args, **kwargs | mode)
    except Defeat:
        raise
    except Exception as error:
        raise Defeat(f"has a `call` that needs real tensors ({summary(error)})") from error
    if watch.used:
        raise Defeat(f"uses the variable {watch.used[0].path!r} outside its layer")
    result = _read(sources, outputs)
    called = {id(call.operation) for call in result.calls}
    for layer, count in zip(inner, before, strict=True):
        if not inference and internals.count_calls(layer) > count and id(layer) not in called:
            raise Defeat(f"calls {layer.name!r} for something else than its output")
    return result


def summary(error: Exception) -> str:
    """The first sentence of an error, without the frame that Keras puts around it."""
    lines = [line.strip() for line in str(error).replace("\x1b[1m", "").splitlines()]
    telling = (x for x in lines if x and not x.startswith("Exception encountered"))
    return f"{type(error).__name__}: {next(telling, '').split('. ')[0][:120].rstrip('.')}"


def _masks(block: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """The mask arguments that Keras fills in before it enters `call`."""
    signature = inspect.signature(block.call)
    given = signature.bind(*args, **kwargs).arguments
    tensors = {
        name: value
        for name, value in given.items()
        if any(isinstance(x, keras.KerasTensor) for x in keras.tree.flatten(value))
    }
    wanted = {"mask" if len(tensors) == 1 else f"{name}_mask": x for name, x in tensors.items()}
    return {
        name: keras.tree.map_structure(internals.keras_mask, value)
        for name, value in wanted.items()
        if name in signature.parameters and given.get(name) is None
    }


@contextmanager
def _prepared(block: Any, sources: list[tuple[Any, Any]], inference: bool) -> Iterator[None]:
    """Makes symbolic what `call` would otherwise work out at once, and adds it to `sources`."""

    def symbolic(source: Any, dtype: str) -> Any:
        sources.append((keras.KerasTensor(tuple(source.shape), dtype), source))
        return sources[-1][0]

    def add_loss(loss: Any) -> None:
        if not inference:
            raise Defeat("adds a loss of its own")

    def looking_up(layer: Any) -> Callable[[Any], Any]:
        def call(inputs: Any) -> Any:
            if not isinstance(internals.stateless_scope(), _Watch):
                return type(layer).call(layer, inputs)
            positions = keras.ops.convert_to_numpy(inputs)
            return layer(symbolic(positions, positions.dtype.name))

        return call

    own = {id(weight) for weight in internals.own_weights(block)}
    swaps: list[tuple[Any, str, Any]] = [(block, "add_loss", add_loss)]
    for name, value in vars(block).items():
        if id(value) in own:
            dtype = block.compute_dtype if "float" in value.dtype else value.dtype
            swaps.append((block, name, symbolic(value, dtype)))
    # Positions are often embedded from a fixed range.
    tables = (x for x in internals.sublayers(block) if type(x) is keras.layers.Embedding)
    swaps += [(layer, "call", looking_up(layer)) for layer in tables]
    originals = [(owner, dict(vars(owner))) for owner, _, _ in swaps]
    for owner, name, value in swaps:
        vars(owner)[name] = value
    try:
        yield
    finally:
        # This also drops the symbolic tensors that `call` has stored on the block.
        for owner, attributes in originals:
            vars(owner).clear()
            vars(owner).update(attributes)


def _read(sources: list[tuple[Any, Any]], outputs: Any) -> Recording:
    slots = {id(tensor): Slot(index) for index, (tensor, _) in enumerate(sources)}
    shapes = [tuple(tensor.shape) for tensor, _ in sources]

    def convert(value: Any) -> Any:
        if isinstance(value, keras.KerasTensor):
            if id(value) not in slots:
                raise Defeat("uses a symbolic tensor that it kept from an earlier call")
            return slots[id(value)]
        if isinstance(value, keras.Variable) or internals.is_tf_variable(value):
            raise Defeat(f"uses the variable {value.name!r} outside its layer")
        return keras.ops.convert_to_numpy(value) if keras.ops.is_tensor(value) else value

    results = [x for x in keras.tree.flatten(outputs) if x is not None]
    if not results or not all(isinstance(x, keras.KerasTensor) for x in results):
        raise Defeat("returns something that does not depend on its inputs")
    calls = []
    for operation, args, kwargs, made in internals.calls_behind(results):
        args, kwargs = keras.tree.map_structure(convert, (tuple(args), dict(kwargs)))
        for tensor in made:
            slots[id(tensor)] = Slot(len(shapes))
            shapes.append(tuple(tensor.shape))
        calls.append(RecordedCall(operation, args, kwargs, [slots[id(tensor)] for tensor in made]))
    result = keras.tree.map_structure(convert, outputs)
    return Recording([source for _, source in sources], calls, shapes, result)


def same(first: Any, second: Any) -> bool:
    """Whether two nests of slots, arrays and plain values are equal."""
    left, right = keras.tree.flatten(first), keras.tree.flatten(second)
    return len(left) == len(right) and all(
        x is y or (not hasattr(x, "assign") and np.array_equal(x, y))
        for x, y in zip(left, right, strict=True)
    )
