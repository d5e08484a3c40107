"""Makes one recording of a block that holds for every input size and in training too.

A symbolic tensor has no batch size, which `call` often asks for. So the block is recorded on
made-up sizes, twice, and whatever differs between the two runs depends on them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras

from keras_l0._utils.arrays import PartialShape
from keras_l0.model import internals
from keras_l0.structure.unfolding.recording import Defeat, RecordedCall, Recording, same


@dataclasses.dataclass(frozen=True)
class Spread:
    """Stands for an operation that repeats a tensor of one row for each example of the batch."""

    shape: tuple[int, ...]


def over_sizes(first: Recording, second: Recording) -> Recording:
    """The recording with no size in it that differs between these two."""

    def merge(one: RecordedCall, other: RecordedCall) -> RecordedCall | None:
        kind = keras_operation(one.operation)
        if kind and kind == keras_operation(other.operation) and one.args:
            slots = (keras.tree.flatten(one.args)[0], one.outputs[0])
            if kind in _SIZED and hasattr(slots[0], "index"):
                before, after = (_common(first, second, slot.index) for slot in slots)
                leading = [{x.shapes[slot.index][:1] for slot in slots} for x in (first, second)]
                operation = _SIZED[kind](before, after, all(len(x) == 1 for x in leading))
                if operation is not None:
                    return RecordedCall(operation, one.args[:1], {}, one.outputs)
        return one if _same_call(one, other) else None

    return _merged(first, second, merge, "depends on the size of its input, or is random")


def over_modes(inferring: Recording, training: Recording) -> Recording:
    """The recording in which a layer that was handed the block's `training` follows the model's."""

    def merge(one: RecordedCall, other: RecordedCall) -> RecordedCall | None:
        if one.kwargs.get("training") is False and other.kwargs.get("training") is True:
            one, other = (
                dataclasses.replace(
                    x, kwargs={k: v for k, v in x.kwargs.items() if k != "training"}
                )
                for x in (one, other)
            )
        return one if _same_call(one, other) else None

    return _merged(inferring, training, merge, "runs other operations in training")


def keras_operation(operation: Any) -> str | None:
    """The class name of one of `keras.ops`."""
    cls = type(operation)
    return cls.__name__ if cls.__module__.startswith("keras.src.ops.") else None


def _merged(
    first: Recording,
    second: Recording,
    merge: Callable[[RecordedCall, RecordedCall], RecordedCall | None],
    reason: str,
) -> Recording:
    alike = same((first.sources, first.outputs), (second.sources, second.outputs))
    if not alike or len(first.calls) != len(second.calls):
        raise Defeat(reason)
    calls = []
    for one, other in zip(first.calls, second.calls, strict=True):
        if (call := merge(one, other)) is None:
            raise Defeat(f"{reason} (at {type(one.operation).__name__})")
        calls.append(call)
    return dataclasses.replace(first, calls=calls)


def _same_call(one: RecordedCall, other: RecordedCall) -> bool:
    if not same((one.args, one.kwargs), (other.args, other.kwargs)):
        return False
    first, second = one.operation, other.operation
    if first is second:
        return True
    # Both were made within `call`.
    if type(first) is not type(second) or getattr(first, "weights", None):
        return False
    return same(_settings(first), _settings(second))


def _settings(operation: Any) -> dict[str, Any]:
    if isinstance(operation, keras.Layer):
        return operation.get_config() | {"name": None}
    return {k: v for k, v in vars(operation).items() if k != "name" and k[0] != "_"}


def _common(first: Recording, second: Recording, index: int) -> PartialShape:
    pairs = zip(first.shapes[index], second.shapes[index], strict=True)
    return tuple(one if one == other else None for one, other in pairs)


def _reshape(before: PartialShape, after: PartialShape, keeps_batch: bool) -> Any:
    target = tuple(-1 if size is None else int(size) for size in after)
    if target.count(-1) <= 1:
        return internals.maker(keras.ops.reshape(keras.KerasTensor(before), target))
    if keeps_batch and target[1:].count(-1) == 1:
        return keras.layers.Reshape(target[1:], autocast=False)
    return None


def _spread(before: PartialShape, after: PartialShape, keeps_batch: bool) -> Any:
    one_row = (1,) * (len(after) - len(before)) + before
    fits = after[0] is None and None not in after[1:] and one_row == (1, *after[1:])
    return Spread(tuple(size or 1 for size in after)) if fits else None


_SIZED = {"Reshape": _reshape, "BroadcastTo": _spread, "Tile": _spread, "Repeat": _spread}
