"""The `layers=` of `compress`, for each of the copies that it works on."""

import keras

from keras_l0.model import compiling, copying, internals, weights
from keras_l0.model.weights import Layers

_WORTH_A_WARNING = 0.2
_NAMED = 3


class LayerChoice:
    """Finds the chosen layers in a copy: by their places, or by name once it is unfolded."""

    def __init__(self, model: keras.Model, layers: Layers) -> None:
        self._is_everything = layers is None
        chosen = {id(layer) for layer in weights.chosen_layers(model, layers)}
        self._marks = [(layer.name, id(layer) in chosen) for layer in internals.walk(model)]
        self._names = {name for name, mark in self._marks if mark}
        self._names -= {name for name, mark in self._marks if not mark}
        # Where names clash, unfolding puts those of the blocks before a layer's own.
        self._names |= {
            "_".join(layer.name for layer in kernel.path if not internals.is_graph(layer))
            for kernel in weights.all_kernels(model)
            if id(kernel.layer) in chosen
        }

    def __call__(self, model: keras.Model) -> Layers:
        if self._is_everything:
            return None
        chosen = {id(layer) for layer in self._chosen(model)}
        return lambda layer: id(layer) in chosen

    def _chosen(self, model: keras.Model) -> list[keras.Layer]:
        found = internals.walk(model)
        if [layer.name for layer in found] == [name for name, _ in self._marks]:
            return [layer for layer, (_, mark) in zip(found, self._marks, strict=True) if mark]
        return [layer for layer in found if layer.name in self._names]

    def thawed(self, model: keras.Model) -> keras.Model:
        """The model, or a copy in which the chosen layers are no longer frozen."""
        if self._is_everything or all(layer.trainable for layer in self._chosen(model)):
            return model
        copy = (copier := copying.Copier()).copy(model)
        for layer in self._chosen(copy):
            layer.trainable = True
        for outer in internals.walk(copy):  # A frozen container hides all of its weights.
            if not outer.trainable and any(x.trainable for x in internals.walk(outer)):
                flags = [(layer, layer.trainable) for layer in internals.walk(outer)[1:]]
                outer.trainable = True
                for layer, was in flags:
                    layer.trainable = was
        compiling.compile_like(copy, model, copier.pairs)
        return copy

    def frozen_note(self, model: keras.Model) -> str:
        """A sentence on the frozen layers that will keep their weights, if those are many."""
        kernels = weights.all_kernels(model)
        frozen = [kernel for kernel in kernels if not kernel.variable.trainable]
        share = sum(x.size for x in frozen) / max(sum(x.size for x in kernels), 1)
        if share < _WORTH_A_WARNING or not self._is_everything:
            return ""
        outermost = (next((x for x in k.path if not x.trainable), k.layer) for k in frozen)
        names = list(dict.fromkeys(repr(layer.name) for layer in outermost))
        listed = ", ".join(names[:_NAMED]) + " and others" * (len(names) > _NAMED)
        return (
            f"{share:.0%} of the weights are frozen, in {listed}, so the other layers bear the "
            "whole cut. To prune and train those too, pass `layers=model.layers`."
        )
