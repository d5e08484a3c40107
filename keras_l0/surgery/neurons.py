"""Neuron pruning: removes the units and filters of least l2 norm."""

from numbers import Integral, Real

import keras
import numpy as np

from keras_l0.graph import liveness, tracing
from keras_l0.graph.channels import State
from keras_l0.model import weights
from keras_l0.model.weights import Layers
from keras_l0.surgery.rebuilding import Removal


def _rounded(left: int, width: int, multiple: int) -> int:
    """The nearest positive multiple to `left`, or the whole `width` where that is nearer."""
    choices = [width, *reversed(range(multiple, width, multiple))]
    return min(choices, key=lambda choice: abs(choice - left))


def prune_neurons(
    model: keras.Model, fraction: float, *, layers: Layers = None, multiple_of: int = 1
) -> keras.Model:
    """Returns a model without each layer's `fraction` of units or filters of least l2 norm.

    Coupled units, such as the two sides of a residual addition, are ranked by their joint norm
    and go together. A model's outputs and at least one unit of each layer stay. `model` is not
    changed. The result computes a different function, so fine-tune it.

    Args:
        model: A Sequential or Functional model.
        fraction: The share of each layer's units to remove, in [0, 1).
        layers: Layers, names or a predicate. Units coupled to theirs go too.
        multiple_of: Rounds each narrowed layer's width to the nearest multiple of this. Processors
            work on tiles of 8 or 16 channels, and a part of a tile takes as long as all of it.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(10), keras.layers.Dense(2)])
    >>> [layer.units for layer in prune_neurons(model, 0.3).layers]
    [7, 2]
    >>> [layer.units for layer in prune_neurons(model, 0.3, multiple_of=4).layers]
    [8, 2]
    """
    if isinstance(fraction, bool) or not isinstance(fraction, Real) or not 0 <= fraction < 1:
        hint = ""
        if isinstance(fraction, Real) and 1 < fraction < 100:
            hint = f" For {fraction:g}%, pass fraction={fraction / 100:g}."
        raise ValueError(f"`fraction` must be in [0, 1). Received: fraction={fraction!r}.{hint}")
    if isinstance(multiple_of, bool) or not isinstance(multiple_of, Integral) or multiple_of < 1:
        raise ValueError(
            f"`multiple_of` must be a whole number from 1. Received: multiple_of={multiple_of!r}."
        )
    graph = tracing.trace(model)
    weights.require_finite(model)
    kernels, skipped = weights.find_kernels(model, layers)
    weights.require_kernels(model, kernels, skipped)
    selected = {id(kernel.variable) for kernel in kernels}
    state = State()

    energy = np.zeros(graph.groups)
    held = graph.pinned()
    for link in graph.links.values():
        squares = np.square(link.blocks(state.values(link.kernel))).sum(axis=(0, 2), dtype=float)
        np.add.at(energy, graph.group[link.outputs], squares.ravel())
        if id(link.kernel) not in selected and not link.kernel.trainable:
            held[graph.group[link.outputs]] = True

    keep, decided = np.ones(graph.groups, bool), held.copy()
    links = [link for link in graph.links.values() if id(link.kernel) in selected]
    # Grouped convolutions choose first, as each of their blocks must lose equally many.
    sides = [(link.inputs, link.groups) for link in graph.links.values() if link.groups > 1]
    sides += sorted(((link.outputs, link.groups) for link in links), key=lambda side: -side[1])
    candidates = np.zeros(graph.groups, bool)
    for link in links:
        candidates[graph.group[link.outputs]] = True
    for ids, blocks in sides:
        for block in graph.group[ids].reshape(blocks, -1):
            groups = np.unique(block[candidates[block] & ~decided[block]])
            width = int(keep[block].sum())
            left = _rounded(width - round(fraction * len(groups)), width, multiple_of)
            count = min(width - left, len(groups) - 1)
            keep[groups[np.argsort(energy[groups], kind="stable")[: max(count, 0)]]] = False
            decided[groups] = True
    liveness.make_legal(graph, keep, energy)
    if fraction and keep.all():
        rounding = f" and multiple_of={multiple_of}" if multiple_of > 1 else ""
        raise ValueError(
            f"No unit can be removed at fraction={fraction}{rounding}: the selected layers are too "
            "narrow, or hold the model's outputs, or touch layers that keep their channels. "
            "`print(keras_l0.surgery.explain(model))` says which."
        )
    liveness.find_constants(graph, state)
    return Removal(graph, keep).apply(model, state)[0]
