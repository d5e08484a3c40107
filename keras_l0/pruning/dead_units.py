"""Finds the parameters that a cut leaves without effect, so that they do not eat the budget."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_l0.pruning.counts import MaskSet
from keras_l0.structure import liveness
from keras_l0.structure.channels import ChannelGraph, Link, State


class DeadUnits:
    """Judges candidate masks against a model's graph and its weights as they are now.

    Args:
        graph: The model's graph.
        writable: The `id`s of the weights that may be masked or have constants folded in.
    """

    def __init__(self, graph: ChannelGraph, writable: set[int]) -> None:
        self._graph = graph
        self._writable = writable
        self._values: dict[int, np.ndarray] = {}

    def _state(self, masks: Mapping[int, np.ndarray]) -> State:
        def takes_bias(link: Link) -> bool:
            return link.bias is not None and id(link.bias) in self._writable

        return State(lambda variable: masks.get(id(variable)), takes_bias, self._values)

    def is_connected(self, masks: MaskSet) -> bool:
        return liveness.is_connected(self._graph, self._state(masks))

    def without_dead(self, masks: MaskSet, kernels_too: bool) -> MaskSet:
        """The masks, less the biases and scales of units that `shrink` would remove.

        With `kernels_too`, less those units' kernel entries as well.
        """
        units = self.unit_masks(masks, kernels_too)
        return masks | {key: keep & masks.get(key, True) for key, keep in units.items()}

    def unit_masks(self, masks: MaskSet, kernels_too: bool) -> MaskSet:
        """For each weight that has dead units under `masks`, which entries belong to none."""
        graph = self._graph
        result: MaskSet = {}
        needed = liveness.needed_groups(graph, self._state(masks), legal=False)[graph.group]
        depthwise = {id(piece.variable) for piece in graph.depthwise}

        def restrict(variable: Any, keep: np.ndarray) -> None:
            if id(variable) in self._writable and not keep.all():
                keep = np.broadcast_to(keep, tuple(variable.shape))
                result[id(variable)] = keep & result.get(id(variable), True)

        for piece in graph.slices.values():
            if kernels_too or id(piece.variable) not in depthwise:
                trailing = len(piece.variable.shape) - piece.axis - 1
                restrict(piece.variable, needed[piece.ids].reshape(-1, *[1] * trailing))
        for link in graph.links.values() if kernels_too else ():
            inputs = needed[link.inputs].reshape(link.groups, -1, 1)
            keep = inputs & needed[link.outputs].reshape(link.groups, 1, -1)
            positions = int(np.prod(link.kernel.shape[:-2]))
            restrict(link.kernel, link.unblock(np.broadcast_to(keep, (positions, *keep.shape))))
        return result

    def folded_biases(self, masks: MaskSet, tidied: MaskSet) -> dict[int, np.ndarray]:
        """New bias values with which the `tidied` masks compute what `masks` did."""
        before, after = self._state(masks), self._state(tidied)
        liveness.find_constants(self._graph, before)

        def fold(link: Link) -> None:
            if id(link.bias) in after.changed or link.padded or not before.takes_bias(link):
                return
            was, now = link.foldable(before), link.foldable(after)
            known = ~np.isnan(was + now)
            shift = link.response(before, np.where(known, was, 0))
            shift -= link.response(after, np.where(known, now, 0))
            if shift.any():
                bias = after.values(link.bias)
                shift = shift.reshape(bias.shape)
                after.changed[id(link.bias)] = (bias + shift * after.live(link.bias)).astype(
                    bias.dtype
                )

        liveness.find_constants(self._graph, after, fold)
        return after.changed
