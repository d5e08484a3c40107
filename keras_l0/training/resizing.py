"""Shrinks a model in the middle of training, keeping its masks and its optimizer's state."""

from typing import Any

import keras
import numpy as np

from keras_l0.graph import liveness, tracing
from keras_l0.graph.channels import State
from keras_l0.measure import flops
from keras_l0.model import weights
from keras_l0.pruning.masks import Masks
from keras_l0.surgery.rebuilding import Removal

_WORTHWHILE = 0.75
"""A new model, and the new trace that it needs, must cut the work to this share."""


class Resizer:
    """Watches one model for enough dead units to be worth removing."""

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self._graph = tracing.trace(model)
        self._uses = flops.kernel_uses(model) or {}

    def successor(self) -> keras.Model | None:
        """The smaller model to go on with, or None to stay with this one."""
        masks = Masks(self._model)
        state = State(masks.get, takes_bias=lambda link: link.bias is not None)
        removal = Removal(self._graph, liveness.needed_groups(self._graph, state, legal=True))
        before = after = 0
        for kernel in weights.all_kernels(self._model):
            uses = self._uses.get(id(kernel.variable)) or 1
            before += uses * kernel.size
            after += uses * removal.take(kernel.variable, state.live(kernel.variable)).size
        if after > _WORTHWHILE * before:
            return None
        small, pairs = removal.apply(self._model, state, keep_classes=True)
        if type(small) is not type(self._model) or not _takes_its_settings(small):
            return None
        if not _carry_optimizer(self._model.optimizer, small, pairs, removal):
            return None
        held = [(old, new, masks.get(old)) for old, new in pairs]
        Masks(small).set(
            (new, removal.take(old, keep)) for old, new, keep in held if keep is not None
        )
        return small


def _takes_its_settings(small: keras.Model) -> bool:
    """A constraint or a regularizer may hold an array of its weight's former shape."""
    try:
        for weight in small.trainable_weights:
            if weight.regularizer is not None:
                weight.regularizer(weight)
            if weight.constraint is not None and weight.constraint(weight).shape != weight.shape:
                return False
    except Exception:
        return False
    return True


def _carry_optimizer(
    old: Any, small: keras.Model, pairs: list[tuple[Any, Any]], removal: Removal
) -> bool:
    """Slices the optimizer's slots like their weights. False if one has another layout."""
    new = small.optimizer
    if len(old.variables) != len(new.variables):
        return False
    for slot, target in zip(old.variables, new.variables, strict=True):
        values = np.asarray(slot.numpy())
        if slot.shape != target.shape:
            owners = [
                was
                for was, now in pairs
                if (was.shape, now.shape) == (slot.shape, target.shape)
                and slot.name.startswith(was.path.replace("/", "_"))
            ]
            if len(owners) != 1:
                return False
            values = removal.take(owners[0], values)
        target.assign(values)
    return True
