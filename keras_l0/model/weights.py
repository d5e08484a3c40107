"""Finds a model's kernels: the only code that knows how layers keep them."""

import difflib
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np

from keras_l0.model import internals

Layers: TypeAlias = (
    keras.Layer | str | Iterable[keras.Layer | str] | Callable[[keras.Layer], bool] | None
)

_KERNEL_NAME = re.compile(r"kernel|embedding")
_VECTOR_NAME = re.compile(
    r"(^|_)(bias(es)?|gamma|beta|alpha|scale|offset|shift|mean|variance)(_|$)|^b$"
)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A weight that multiplies activations, and the layers around it from the outermost in."""

    variable: Any
    path: tuple[Any, ...]

    @property
    def layer(self) -> Any:
        return self.path[-1]

    @property
    def name(self) -> str:
        names = [layer.name for layer in self.path[1:] or self.path]
        return "/".join([*names, short_name(self.variable)])

    @property
    def size(self) -> int:
        return size(self.variable)


class Skipped(NamedTuple):
    """Something that was left alone, and why."""

    name: str
    reason: str


def short_name(variable: Any) -> str:
    return str(variable.name).rsplit("/", 1)[-1].removesuffix(":0")


def size(variable: Any) -> int:
    return math.prod(variable.shape)


def dtype_name(tensor: Any) -> str:
    return str(getattr(tensor.dtype, "name", tensor.dtype))


def read(variable: Any) -> np.ndarray:
    """A weight's values, widened to float32 if they are half-precision."""
    values = np.asarray(variable.numpy())
    return values.astype(np.float32) if dtype_name(variable).endswith("float16") else values


def count_parameters(model: keras.Model) -> int:
    return sum(size(weight) for weight in trainable_weights(model))


def nonzero(variable: Any) -> int:
    """It is counted on the device, so the weight does not travel."""
    # Keras's own `count_nonzero` makes PyTorch warn.
    return int(keras.ops.sum(keras.ops.not_equal(keras.ops.convert_to_tensor(variable), 0)))


def count_nonzero(model: keras.Model) -> int:
    return sum(map(nonzero, trainable_weights(model)))


def trainable_weights(model: keras.Model) -> list[Any]:
    return list({id(weight): weight for weight in model.trainable_weights}.values())


def require_built(model: keras.Model) -> None:
    if not isinstance(model, keras.Layer) and not internals.is_keras_2(model):
        raise TypeError(f"`model` must be a Keras model. Received: {type(model).__name__}.")
    layers = internals.walk(model)
    if model.built:
        # Keras marks a subclass built after `build(shape)` even if that made no weights.
        unbuilt = not model.weights and any(not layer.built for layer in layers)
    else:
        # A model whose `train_step` calls its parts is never called, and never marked as built.
        waiting = (x for x in layers if not x.built and type(x).build is not keras.Layer.build)
        unbuilt = internals.is_keras_2(model) or not model.weights or any(waiting)
    if unbuilt:
        raise ValueError(
            f"Model {model.name!r} is not built, so it has no weights yet. Start it with "
            "`keras.Input(shape)`, or call it once on a batch of data."
        )


def require_finite(model: keras.Model) -> None:
    for layer in internals.walk(model):
        for weight in internals.own_weights(layer):
            if "float" in dtype_name(weight) and not np.isfinite(read(weight)).all():
                raise ValueError(
                    f"Weight {short_name(weight)!r} of layer {layer.name!r} holds NaN or infinity. "
                    "Training probably diverged: go back to a checkpoint or lower the learning "
                    "rate."
                )


def has_learned(model: keras.Model) -> bool:
    """Whether its optimizer has taken a step, or a bias or a statistic has left its first value."""
    if int(np.asarray(getattr(getattr(model, "optimizer", None), "iterations", 0))):
        return True
    return any(
        isinstance(getattr(layer, f"{name}_initializer", None), keras.initializers.Zeros)
        and isinstance(weight := getattr(layer, name, None), keras.Variable)
        # An LSTM starts the biases of its forget gates at 1.
        and not np.isin(read(weight), (0, 1)).all()
        for layer in internals.walk(model)
        for name in ("bias", "beta", "moving_mean")
    )


def all_kernels(model: keras.Model) -> list[Kernel]:
    """Every kernel in the model, a shared one once."""
    found: dict[int, Kernel] = {}

    def visit(path: tuple[Any, ...]) -> None:
        for variable in internals.own_weights(path[-1]):
            if _is_kernel(variable, path[-1]):
                found.setdefault(id(variable), Kernel(variable, path))
        for child in internals.sublayers(path[-1]):
            visit((*path, child))

    visit((model,))
    return list(found.values())


def _is_kernel(variable: Any, layer: Any) -> bool:
    """A matrix or higher tensor, unless its name or shape shows a per-feature vector."""
    name, shape = short_name(variable), tuple(variable.shape)
    if len(shape) < 2 or (name == "mask" and hasattr(layer, "pruning_vars")):
        return False
    if _VECTOR_NAME.search(name) or name == "vector_u":
        return False
    return bool(_KERNEL_NAME.search(name)) or len(shape) == 2 or sum(n > 1 for n in shape) > 1


def find_kernels(model: keras.Model, layers: Layers = None) -> tuple[list[Kernel], list[Skipped]]:
    """The kernels that `layers` selects, and every other kernel with the reason it is left out."""
    require_built(model)
    chosen = None if layers is None else _chosen_weights(model, layers)
    named = layers is not None and not _is_predicate(layers)
    trainable = {id(weight) for weight in model.trainable_weights}
    kernels, skipped = [], []
    for kernel in all_kernels(model):
        if chosen is not None and id(kernel.variable) not in chosen:
            reason = "not among `layers`"
        elif "float" not in dtype_name(kernel.variable):
            reason = "already quantized; prune before quantizing"
        elif getattr(kernel.layer, "lora_enabled", False):
            reason = "LoRA adds a dense update to it; merge that into the kernel first"
        elif id(kernel.variable) not in trainable and not named:
            reason = "frozen"
        else:
            kernels.append(kernel)
            continue
        skipped.append(Skipped(kernel.name, reason))
    for layer in internals.walk(model):
        skipped += [
            Skipped(f"{layer.name}/{short_name(weight)}", "taken for a bias or a scale")
            for weight in internals.own_weights(layer)
            if len(weight.shape) > 1
            and id(weight) in trainable
            and not type(layer).__module__.startswith(("keras.", "tf_keras."))
            and not _is_kernel(weight, layer)
        ]
    return kernels, skipped


def require_kernels(model: keras.Model, kernels: list[Kernel], skipped: list[Skipped]) -> None:
    if not kernels:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in skipped[:10])
        raise ValueError(f"No kernel of model {model.name!r} is selected.{reasons}")


def chosen_layers(model: keras.Model, layers: Any, argument: str = "layers") -> list[Any]:
    """The layers that `layers` stands for, with everything inside them.

    Only the user's argument `layers` itself needs a kernel among those that it names.
    """
    everything = internals.walk(model)
    if layers is None:
        return everything
    if _is_predicate(layers):
        roots = [layer for layer in everything[1:] or everything if layers(layer)]
    else:
        several = isinstance(layers, Iterable) and not isinstance(layers, str)
        items = layers if several else [layers]
        roots = [layer for item in items for layer in _named(item, everything, argument)]
        if argument == "layers" and roots and not any(map(all_kernels, roots)):
            raise ValueError(f"Layer {roots[0].name!r} has no kernel. Name one that has.")
    return [inner for root in roots for inner in internals.walk(root)]


def _chosen_weights(model: keras.Model, layers: Layers) -> set[int]:
    return {id(weight) for layer in chosen_layers(model, layers) for weight in layer.weights}


def _is_predicate(layers: Layers) -> bool:
    return callable(layers) and not hasattr(layers, "weights")


def _named(item: Any, everything: list[Any], argument: str) -> list[Any]:
    if not isinstance(item, str) and (isinstance(item, type) or not hasattr(item, "weights")):
        raise TypeError(
            f"`{argument}` takes layers, their names or one predicate. Received: {item!r}. For a "
            "kind of layer, pass `lambda layer: isinstance(layer, ...)`."
        )
    matches = [layer for layer in everything if layer is item or layer.name == item]
    name = item if isinstance(item, str) else item.name
    if not matches:
        names = [layer.name for layer in everything[1:] if layer.weights]
        close = difflib.get_close_matches(name, names, n=5, cutoff=0)
        raise ValueError(f"The model has no layer {name!r}. The closest names: {close}.")
    return matches
