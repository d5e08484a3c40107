"""Holds the zeros and the few bits that a model already has."""

import warnings

import keras
import numpy as np

from keras_l0 import few_bits
from keras_l0.model import internals, limits, weights
from keras_l0.model.weights import Kernel
from keras_l0.pruning.dead_units import DeadUnits
from keras_l0.pruning.masks import Masks, find_maskable
from keras_l0.structure import tracing

DEPTHWISE = (keras.layers.DepthwiseConv1D, keras.layers.DepthwiseConv2D)
HeldSteps = dict[int, tuple[np.ndarray, int]]
_BY_CHANCE = 1e-3
"""The share of zeros that a dense model may have."""


def keep_pruned(model: keras.Model) -> None:
    """Holds the zeros now in the model's kernels through later training, and their few bits.

    `keras_l0.load_model` does this by itself. Call it after Keras's own `load_model` or
    `load_weights`. The zeroed biases of dead units are held too; other biases train.

    >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)])
    >>> _ = model.layers[0].kernel.assign(np.eye(2))
    >>> keep_pruned(model)
    """
    weights.require_built(model)
    # Frozen kernels too: they may be unfrozen later.
    owners = [kernel.layer for kernel in weights.all_kernels(model)]
    kernels, _ = find_maskable(model, owners or None)
    weights.require_finite(model)
    if all(weights.read(kernel.variable).all() for kernel in kernels):
        warnings.warn(f"Model {model.name!r} has no zeros to keep.", stacklevel=2)
    else:
        _hold(model, kernels)


def kept(model: keras.Model) -> keras.Model:
    """The same model. If it is pruned, it now stays so through training."""
    if kernels := pruned_kernels(model):
        _hold(model, kernels)
    return model


def kept_like(result: keras.Model, model: keras.Model) -> keras.Model:
    """`kept`, for a result that was made from `model` and so has its budget."""
    limits.attach(result, limits.of(model))
    return kept(result)


def pruned_kernels(model: keras.Model) -> list[Kernel]:
    """The kernels whose zeros come from pruning. There are none in a model that is not pruned."""
    found, zeros = [], 0
    for kernel in weights.all_kernels(model):
        if "float" not in weights.dtype_name(kernel.variable):
            continue
        values = weights.read(kernel.variable)
        is_identity = _starts_sparse(kernel) and np.isin(values, (0, values.max())).all()
        is_clipped = isinstance(kernel.variable.constraint, keras.constraints.NonNeg)
        if not values.any() or is_identity or is_clipped:
            continue
        found.append(kernel)
        if isinstance(kernel.layer, keras.layers.Embedding):  # Rows of words that have no vector.
            values = values[values.any(-1)]
        zeros += int(np.sum(values == 0))
    return found if zeros > _BY_CHANCE * sum(kernel.size for kernel in found) else []


def _starts_sparse(kernel: Kernel) -> bool:
    name = weights.short_name(kernel.variable).removesuffix("_kernel")
    return isinstance(getattr(kernel.layer, f"{name}_initializer", 0), keras.initializers.Identity)


def found_steps(kernel: Kernel) -> tuple[np.ndarray, int] | None:
    """A rounded kernel's steps and its largest multiple."""
    return few_bits.find(weights.read(kernel.variable), 1 + isinstance(kernel.layer, DEPTHWISE))


def held_steps(model: keras.Model, kernels: list[Kernel] | None = None) -> HeldSteps:
    """The steps and the largest multiple of each kernel in few bits, by its variable's `id`."""
    found = {id(x.variable): found_steps(x) for x in kernels or pruned_kernels(model)}
    # Weights of one size were set by hand: rounding to the fewest bits leaves two.
    return {key: grid for key, grid in found.items() if grid and grid[1] > 1}


def on_steps(values: dict[int, np.ndarray], held: HeldSteps) -> dict[int, np.ndarray]:
    """New values for some weights, with those of kernels in few bits rounded as they were."""
    return values | {
        key: np.clip(np.rint(values[key] / step), -most, most) * step
        for key, (step, most) in held.items()
        if key in values
    }


def _hold(model: keras.Model, kernels: list[Kernel]) -> None:
    masks = {id(kernel.variable): weights.read(kernel.variable) != 0 for kernel in kernels}
    variables = {id(weight): weight for weight in model.weights}
    if internals.is_graph(model):
        idle = DeadUnits(tracing.trace(model), set(map(id, model.trainable_weights)))
        for key, mask in idle.without_dead(masks, kernels_too=False).items():
            masks[key] = mask | (weights.read(variables[key]) != 0)
    Masks(model).set((variables[key], mask) for key, mask in masks.items())
    hold_bits(model, kernels)


def hold_bits(model: keras.Model, kernels: list[Kernel]) -> None:
    """Holds those of these masked kernels that are in few bits now to them, and frees the rest."""
    found, masks = held_steps(model, kernels), Masks(model)
    for kernel in kernels:
        masks.hold_steps(kernel.variable, found.get(id(kernel.variable)))
