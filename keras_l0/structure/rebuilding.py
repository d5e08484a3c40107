"""Builds the model that is left when groups of channels are removed."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.model import compiling, copying, weights
from keras_l0.structure.channels import ChannelGraph, State

Rebuilt = tuple[keras.Model, list[tuple[Any, Any]]]

TRAINING_METHODS = ("train_step", "compute_loss")
LOST_METHODS = "The result is a plain Keras model"
_METHODS = (*TRAINING_METHODS, "test_step", "predict_step", "fit", "predict")


def has_own_predictions(model: keras.Model) -> bool:
    return type(model).predict_step is not keras.Model.predict_step


def lost_methods(model: keras.Model, result: keras.Model, names: Sequence[str]) -> list[str]:
    return [x for x in names if getattr(type(model), x) is not getattr(type(result), x)]


def warn_of_lost_methods(model: keras.Model, result: keras.Model) -> None:
    """A subclass may preprocess in `predict`, as KerasHub's tasks do, or have a loss of its own."""
    if lost := lost_methods(model, result, _METHODS):
        warnings.warn(
            f"{LOST_METHODS} that computes `model(x)`, without the "
            f"`{'`, `'.join(lost)}` of {type(model).__name__}. Add what those did, such as "
            "preprocessing the inputs or computing a loss.",
            stacklevel=4,
        )


@dataclass(frozen=True)
class Removal:
    """The groups of a graph to keep."""

    graph: ChannelGraph
    keep: np.ndarray

    def kept(self, ids: np.ndarray) -> np.ndarray:
        return self.keep[self.graph.group[ids]]

    def take(self, variable: Any, values: np.ndarray) -> np.ndarray:
        """What is left of a weight, or of another array of its shape."""
        if link := self.graph.links.get(id(variable)):
            inputs = self.kept(link.inputs).reshape(link.groups, -1)
            outputs = self.kept(link.outputs).reshape(link.groups, -1)
            blocks = link.blocks(values)
            left = [blocks[:, g][:, inputs[g]][:, :, outputs[g]] for g in range(link.groups)]
            return link.unblock(np.stack(left, axis=1))
        for axis in range(values.ndim):
            if piece := self.graph.slices.get((id(variable), axis)):
                values = values.compress(self.kept(piece.ids), axis)
        return values

    def count_removed(self) -> int:
        """How many parameters go."""
        shares: dict[int, float] = defaultdict(lambda: 1.0)
        sizes = {}
        for key, link in self.graph.links.items():
            shares[key] = self.kept(link.inputs).mean() * self.kept(link.outputs).mean()
            sizes[key] = weights.size(link.kernel)
        for (key, _), piece in self.graph.slices.items():
            shares[key] *= self.kept(piece.ids).mean()
            sizes[key] = weights.size(piece.variable)
        return round(sum(size * (1 - shares[key]) for key, size in sizes.items()))

    def apply(
        self, model: keras.Model, state: State, keep_classes: bool = False, exact: bool = False
    ) -> Rebuilt:
        """The smaller model, compiled like `model`, and each old weight with its new one."""
        keep_classes = keep_classes or has_own_predictions(model)
        copier = self.copier(state, keep_classes)
        small = copier.copy(model, exact)
        compiling.compile_like(small, model, copier.pairs)
        if not keep_classes:
            warn_of_lost_methods(model, small)
        return small, copier.pairs

    def copier(self, state: State, keep_classes: bool = False) -> copying.Copier:
        """What makes the smaller model. Removed constant inputs are folded into the bias."""
        changes: dict[int, dict[str, Any]] = defaultdict(dict)
        for (layer, key), (ids, value) in self.graph.resizes.items():
            if not self.kept(ids).all():
                changes[layer][key] = value(int(self.kept(ids).sum()))
        values, new_biases = self.values(state)
        for layer in new_biases:
            changes[layer]["use_bias"] = True
        return copying.Copier(values, changes, new_biases, keep_classes=keep_classes)

    def values(self, state: State) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """What is left of each weight, and the biases that layers gain. Both are by `id`."""
        variables = [link.kernel for link in self.graph.links.values()]
        variables += [piece.variable for piece in self.graph.slices.values()]
        values = {
            id(variable): self.take(variable, state.values(variable)) for variable in variables
        }
        new_biases = {}
        for link in self.graph.links.values():
            removed = np.where(self.kept(link.inputs), 0.0, np.nan_to_num(link.foldable(state)))
            shift = link.response(state, removed)[self.kept(link.outputs)]
            if link.bias is not None:
                bias = values[id(link.bias)]
                values[id(link.bias)] = (bias + shift.reshape(bias.shape)).astype(bias.dtype)
            elif shift.any():
                new_biases[id(link.layer)] = shift
        return values, new_biases
