"""Puts a Keras 2 file's weights into the rebuilt layers. Every one must find its place."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.loading.errors import Refusal
from keras_l0.loading.keras2.layers import HARD_SIGMOID_RATIO
from keras_l0.loading.keras2.parts import MODELS, Part
from keras_l0.loading.storage import Saved
from keras_l0.model import internals

_RENORM = ("moving_stddev", "renorm_mean", "renorm_stddev", "renorm_mean_weight")


def mismatch(name: str, detail: str) -> Refusal:
    return Refusal(f"its weights do not match its layer {name!r}: {detail}.")


def assign(name: str, variables: list[Any], values: list[np.ndarray]) -> None:
    if len(values) != len(variables):
        raise mismatch(name, f"{len(values)} arrays are saved, and it has {len(variables)}")
    for variable, value in zip(variables, values, strict=True):
        if tuple(variable.shape) != value.shape or value.dtype.kind not in "biufV":
            raise mismatch(
                name,
                f"its {variable.name} has shape {tuple(variable.shape)}, and the file has "
                f"{value.dtype} of shape {value.shape}",
            )
        variable.assign(value)


def _short(name: str) -> str:
    return name.rpartition("/")[2].partition(":")[0]


def is_container(part: Part) -> bool:
    return part.kind in MODELS or (part.kind == "TimeDistributed" and bool(part.children))


def fill(part: Part, saved: Saved) -> None:
    """Fills a layer, or a nested model, from the one flat list that an `.h5` file has for it."""
    if part.layer is None:
        return
    if part.kind == "TimeDistributed" and part.children:
        fill(part.children[0], saved)
    elif part.kind in MODELS:
        for leaf, share in _shares(part, saved).items():
            fill(leaf, share)
    elif part.kind == "PruneLowMagnitude":
        fill(part.children[0], _masked(saved))
    elif part.kind == "Discretization":
        set_bins(part.layer, [value for _, value in saved])
    else:
        if part.config.get("renorm"):  # These statistics served training alone.
            saved = [item for item in saved if _short(item[0]) not in _RENORM]
        variables = part.layer.trainable_weights + part.layer.non_trainable_weights
        values = _in_order_of(variables, saved)
        if any(inner.kind.startswith("CuDNN") for inner in part.walk()):
            values = _from_cudnn(values)
        assign(part.name, variables, values)


def set_bins(layer: Any, summaries: list[np.ndarray]) -> None:
    """Keras 2 saved what `adapt` had seen, and worked out the bins again from that."""
    for summary in summaries:
        layer.summary = summary
        layer.finalize_state()


def _in_order_of(variables: list[Any], saved: Saved) -> list[np.ndarray]:
    """By name if the names are the same, which also suits a custom layer; else as they come."""
    names = [_short(name) for name, _ in saved]
    if Counter(names) != Counter(variable.name for variable in variables):
        return [value for _, value in saved]
    queues = {key: iter([v for name, v in saved if _short(name) == key]) for key in names}
    return [next(queues[variable.name]) for variable in variables]


def _slots(part: Part) -> tuple[list[tuple[Part, int]], list[tuple[Part, int]]]:
    """The owner of each trainable and each other weight, in the order that Keras 2 lists them."""
    if not is_container(part):
        layer = part.layer
        if layer is None or not layer.weights:
            return [], [(part, 0)] * (part.kind == "Discretization" and bool(layer.num_bins))
        count = len(layer.trainable_weights)
        slots = [(part, i) for i in range(len(layer.weights))]
        return slots[:count], slots[count:]
    both = [_slots(child) for child in part.children]
    trainable, frozen = ([slot for pair in both for slot in pair[i]] for i in (0, 1))
    return (trainable, frozen) if part.config.get("trainable", True) else ([], trainable + frozen)


def _shares(model: Part, saved: Saved) -> dict[Part, Saved]:
    """Names come first, since the order depends on `trainable` flags that not every file has."""
    trainable, frozen = _slots(model)
    owners = [owner for owner, _ in dict.fromkeys(trainable + frozen)]
    shares: dict[Part, Saved] = {}
    for owner, count in Counter(owners).items():
        named = [item for item in saved if f"/{owner.name}/" in f"/{item[0]}"]
        if len(named) == count:
            shares[owner] = named
    claimed = {id(item) for share in shares.values() for item in share}
    rest = [item for item in saved if id(item) not in claimed]
    waiting = [owner for owner in owners if owner not in shares]
    if len(rest) != len(waiting):
        raise mismatch(model.name, f"{len(saved)} arrays are saved, and it has {len(owners)}")
    for owner, item in zip(waiting, rest, strict=True):
        shares.setdefault(owner, []).append(item)
    return shares


def _masked(saved: Saved) -> Saved:
    """TF-MOT's wrapper keeps a mask for each kernel, and applies it on every call."""
    masks = [value for name, value in saved if _short(name) == "mask"]
    result = []
    for name, value in saved:
        if _short(name) not in ("mask", "threshold", "pruning_step"):
            is_masked = masks and masks[0].shape == value.shape
            result.append((name, value * masks.pop(0) if is_masked else value))
    if masks:
        raise Refusal("one of TF-MOT's masks fits no weight. Save it after `strip_pruning`.")
    return result


def _from_cudnn(values: list[np.ndarray]) -> list[np.ndarray]:
    """cuDNN stores each gate's matrix transposed, and has two biases where an LSTM has one."""
    result = []
    for kernel, recurrent, bias in zip(values[::3], values[1::3], values[2::3], strict=True):
        gates = recurrent.shape[1] // recurrent.shape[0]
        blocks = [block.reshape(block.shape[::-1]).T for block in np.hsplit(kernel, gates)]
        biases = bias.reshape(2, -1)
        result += [
            np.hstack(blocks),
            np.hstack([block.T for block in np.hsplit(recurrent, gates)]),
            biases.sum(axis=0) if gates == 4 else biases,
        ]
    return result


def finish(model: Part) -> None:
    """What is left to do once the weights are in."""
    for layer in internals.walk(model.layer):
        if isinstance(layer, keras.layers.Normalization):
            layer.finalize_state()
        for variable, factors in _steeper(layer):
            variable.assign(variable.numpy() * factors)
    for part in model.walk():
        if part.kind in MODELS and part.layer is not None and not part.config.get("trainable", 1):
            part.layer.trainable = False


def _steeper(layer: Any) -> Iterator[tuple[Any, Any]]:
    """Factors for the weights that feed a `hard_sigmoid`, to give it Keras 2's slope."""
    if not type(layer).__module__.startswith("keras.") or hasattr(layer, "cell"):
        return
    own, hard = internals.own_weights(layer), keras.activations.hard_sigmoid
    if getattr(layer, "recurrent_activation", None) is hard:
        is_gate = [1, 1, 0] if isinstance(layer, keras.layers.GRUCell) else [1, 1, 0, 1]
        gates = np.where(is_gate, HARD_SIGMOID_RATIO, 1)
        yield from ((x, np.repeat(gates, x.shape[-1] // len(gates))) for x in own)
    if getattr(layer, "activation", None) is hard:
        if hasattr(layer, "recurrent_activation"):
            raise Refusal(
                f"its layer {layer.name!r} has activation='hard_sigmoid', a function that "
                "Keras 3 has changed. Pass the old one in `custom_objects` under that name."
            )
        is_separable = hasattr(layer, "pointwise_kernel")
        yield from ((x, HARD_SIGMOID_RATIO) for x in own[is_separable:])
