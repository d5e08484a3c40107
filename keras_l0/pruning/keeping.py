"""`keep_pruned`: holds the zeros that a model already has."""

import warnings

import keras

from keras_l0.graph import tracing
from keras_l0.model import internals, weights
from keras_l0.pruning.dead_units import DeadUnits
from keras_l0.pruning.masks import Masks, find_maskable


def keep_pruned(model: keras.Model) -> None:
    """Holds the zeros now in the model's kernels through later training.

    Masks are not saved, so call this after loading a pruned model. The zeroed biases of dead
    units are held too; other biases train.

    >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)])
    >>> _ = model.layers[0].kernel.assign(np.eye(2))
    >>> keep_pruned(model)
    """
    weights.require_built(model)
    # Frozen kernels too: they may be unfrozen later.
    owners = [kernel.layer for kernel in weights.all_kernels(model)]
    kernels, _ = find_maskable(model, owners or None)
    weights.require_finite(model)
    masks = {id(kernel.variable): weights.read(kernel.variable) != 0 for kernel in kernels}
    if all(mask.all() for mask in masks.values()):
        warnings.warn(f"Model {model.name!r} has no zeros to keep.", stacklevel=2)
        return
    variables = {id(weight): weight for weight in model.weights}
    if internals.is_graph(model):
        idle = DeadUnits(tracing.trace(model), set(map(id, model.trainable_weights)))
        for key, mask in idle.without_dead(masks, kernels_too=False).items():
            masks[key] = mask | (weights.read(variables[key]) != 0)
    Masks(model).set((variables[key], mask) for key, mask in masks.items())
