"""Puts a regularizer on a built model, so that it both trains and is saved."""

import warnings
from typing import Any

import keras

from keras_l0.measure import flops
from keras_l0.model import internals, weights
from keras_l0.model.weights import Kernel, Layers
from keras_l0.regularizers import L0L2, PACKAGE, Attached, Regularizer, users_own


def regularize(
    model: keras.Model,
    regularizer: Regularizer,
    *,
    normalize: bool = False,
    layers: Layers = None,
    by_flops: bool = False,
) -> None:
    """Puts `regularizer` on the model's kernels, in place.

    It replaces a penalty from this package and adds to any other regularizer of the layer.

    Args:
        model: A built model. It may have been compiled or trained.
        regularizer: Usually an `L0L2`; any Keras regularizer works.
        normalize: The published NORM: a kernel of n entries gets `l0 * sqrt(n / n_max)`, where the
            largest selected kernel has n_max. `l2` stays as it is. A regularizer of another kind
            is scaled as a whole.
        layers: Layers, names or a predicate. One call for each layer is the published SEP.
        by_flops: Multiplies each kernel's `l0` by the multiply-adds of one of its weights, over
            their mean in the selected kernels. The penalty then counts time, and not bytes.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(2)])
    >>> regularize(model, keras_l0.L0L2(l0=1e-4, l2=1e-5))
    >>> len(model.losses)
    1
    """
    if internals.is_keras_2(model):
        raise TypeError(
            "A tf_keras layer fixes its regularizers when it is built. Pass the penalty as the "
            "layer's `kernel_regularizer` instead."
        )
    if isinstance(regularizer, type) or not callable(regularizer):
        raise TypeError(
            f"`regularizer` must be a regularizer such as `L0L2(...)`. Received: {regularizer!r}."
        )
    kernels, skipped = weights.find_kernels(model, layers)
    weights.require_kernels(model, kernels, skipped)
    weights.require_finite(model)
    largest = max(int(kernel.size) for kernel in kernels) if normalize else None
    selected = {id(kernel.variable) for kernel in kernels}
    prices = _prices(model, kernels) if by_flops else [None] * len(kernels)

    unsaved = []
    for kernel, price in zip(kernels, prices, strict=True):
        own = users_own(kernel.variable.regularizer)
        bare = isinstance(regularizer, L0L2) and own is None and not (normalize or by_flops)
        attached = Attached(regularizer, own, largest_size=largest, price=price)
        kernel.variable.regularizer = regularizer if bare else attached
        if not _record(kernel, selected):
            unsaved.append(kernel.name)
    retrace(model)
    if unsaved:
        warnings.warn(
            f"The penalty on {', '.join(unsaved)} trains, but its layer's config has no place for "
            "it, so it is not saved. Call `regularize` again after loading the model.",
            stacklevel=2,
        )


def _prices(model: keras.Model, kernels: list[Kernel]) -> list[Any]:
    uses = flops.kernel_uses(model)
    counts = [(uses or {}).get(id(kernel.variable), 0) for kernel in kernels]
    if not any(counts):
        raise ValueError(
            "`by_flops` needs a fixed input shape, and a selected kernel that multiplies. Call the "
            "model on a `keras.Input` of the shape that you will use, or select other layers."
        )
    total = sum(count * kernel.size for count, kernel in zip(counts, kernels, strict=True))
    return [float(count * sum(kernel.size for kernel in kernels) / total) for count in counts]


def retrace(model: keras.Model) -> None:
    """Drops compiled steps, which would go on without a new regularizer or constraint."""
    for layer in internals.walk(model):
        for kind in ("train", "test"):
            if getattr(layer, f"{kind}_function", None) is not None:
                internals.remake_step(layer, kind)


def _record(kernel: Kernel, selected: set[int]) -> bool:
    """Writes a kernel's regularizer where `get_config` reads it. Returns whether it is saved."""
    stem = weights.short_name(kernel.variable).removesuffix("_kernel")
    if hasattr(kernel.layer, "depthwise_regularizer") and stem == "kernel":
        stem = "depthwise"
    elif stem.endswith("embeddings"):
        stem = "embeddings"
    # The outermost layer that is not a plain graph is the one whose config gets saved.
    saved = next(layer for layer in kernel.path if not internals.is_graph(layer))
    recorded = False
    for layer in kernel.path[kernel.path.index(saved) :]:
        whole = all(id(inner.variable) in selected for inner in weights.all_kernels(layer))
        for name in (f"{stem}_regularizer", f"_{stem}_regularizer"):
            if name in vars(layer) and (whole or layer is kernel.layer):
                setattr(layer, name, kernel.variable.regularizer)
                recorded = True
    return recorded and _config_holds(saved, kernel.variable.regularizer)


def _config_holds(layer: Any, regularizer: Any) -> bool:
    try:
        config = str(keras.saving.serialize_keras_object(layer.get_config()))
    except (NotImplementedError, TypeError):
        return False
    return f"{PACKAGE}>" in config and str(regularizer.get_config()) in config
