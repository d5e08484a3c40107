"""Reads a model's channels for `widths`, and builds the narrower model that it chooses."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.measure import flops
from keras_l0.model import internals, weights
from keras_l0.model.samples import Samples
from keras_l0.model.weights import Kernel
from keras_l0.pruning import calibration, held_zeros
from keras_l0.structure import activations, liveness, tracing, widths
from keras_l0.structure.channels import State
from keras_l0.structure.rebuilding import Removal

Refit = Callable[[np.ndarray], Mapping[int, np.ndarray]]
"""From the groups to keep, new values for some weights."""

WHY_CHANNELS_STAY = (
    "`print(keras_l0.surgery.explain(model))` says which layers keep their channels."
)


class Caps(NamedTuple):
    """The most that each of a `Narrower`'s costs of these names may be."""

    flops: int | None = None
    entries: int | None = None
    values: int | None = None


class Overhead(NamedTuple):
    """What a runtime holds in memory beside the model's own values.

    Attributes:
        per_channel: The bytes that it keeps for each output of each kernel.
        expands_kernels: Whether a kernel takes its dense size while its layer runs.
    """

    per_channel: int = 0
    expands_kernels: bool = False


NO_OVERHEAD = Overhead()


class Narrower:
    """Narrows the layers of a graph model that hold `kernels`. The model is only read.

    Units are ranked by their l2 norms, until `rank_by` gives something better. `for_training` says
    that the result will be trained, so it keeps the model's classes and more of its capacity.
    """

    _layers: list[widths.EqualBlocks]

    def __init__(
        self,
        model: keras.Model,
        kernels: Sequence[Kernel],
        multiple: int = 1,
        for_training: bool = False,
        overhead: Overhead = NO_OVERHEAD,
    ) -> None:
        self._for_training, self._overhead = for_training, overhead
        self.graph = graph = tracing.trace(model)
        self._model, self._multiple = model, multiple
        self._selected = {id(kernel.variable) for kernel in kernels}
        self._links = [link for key, link in graph.links.items() if key in self._selected]
        self._held, energy = graph.pinned(), np.zeros(graph.groups)
        for key, link in graph.links.items():
            squares = np.square(link.blocks(weights.read(link.kernel))).sum((0, 2), dtype=float)
            np.add.at(energy, graph.group[link.outputs], squares.ravel())
            if key not in self._selected and not link.kernel.trainable:
                self._held[graph.group[link.outputs]] = True
        self.rank_by(energy)
        self._loss = widths.relative(self._layers, energy)
        self._free = np.zeros(graph.groups, bool)
        for block in (block for layer in self._layers for block in layer):
            self._free[block.order] = True

    def rank_by(self, loss: np.ndarray) -> None:
        """Takes what the removal of each group would cost."""
        self._rank = self._loss = loss
        self._layers = widths.layers_of(self.graph, self._links, self._held, loss)

    @cached_property
    def flops(self) -> widths.KernelSum:
        if (uses := flops.kernel_uses(self._model)) is None:
            raise ValueError(
                f"A limit in FLOPs needs a fixed input shape, and model {self._model.name!r} has "
                "none. Call it on a `keras.Input` of the shape that you will use."
            )
        prices = {key: 2 * count for key, count in uses.items()}
        kernels = weights.all_kernels(self._model)
        total = sum(kernel.size * prices.get(id(kernel.variable), 0) for kernel in kernels)
        return widths.KernelSum(self.graph, prices, total)

    def narrowest(self) -> np.ndarray:
        return widths.narrowest(self.graph, self._layers, self._multiple)

    @cached_property
    def entries(self) -> widths.KernelSum:
        """Counts the entries of the kernels."""
        kernels = weights.all_kernels(self._model)
        prices = {id(kernel.variable): 1 for kernel in kernels}
        return widths.KernelSum(self.graph, prices, sum(kernel.size for kernel in kernels))

    def require_reachable(self, flops: int | None) -> None:
        if flops is not None and (least := self.flops(self.narrowest())) > flops:
            rounding = f" at multiple_of={self._multiple}" if self._multiple > 1 else ""
            raise ValueError(
                f"flops={flops:,} cannot be reached: the least{rounding} is {least:,.0f}. "
                + WHY_CHANNELS_STAY
            )

    def by_fraction(self, fraction: float) -> np.ndarray:
        keep = widths.by_fraction(self._layers, self.graph.groups, fraction, self._multiple)
        keep = widths.legal(self.graph, keep, self._rank)
        if fraction and keep.all():
            rounding = f" and multiple_of={self._multiple}" if self._multiple > 1 else ""
            raise ValueError(
                f"No unit can be removed at fraction={fraction}{rounding}: the selected layers are "
                "too narrow, or hold the model's outputs, or touch layers that keep their "
                "channels. `print(keras_l0.surgery.explain(model))` says which."
            )
        return keep

    @cached_property
    def values(self) -> widths.Peak:
        """Counts the values that are in memory at once."""
        live, steps = activations.live_values(self._model, self.graph)
        per_channel, expands = self._overhead
        return widths.Peak(self.graph, live, per_channel, steps if expands else {})

    def within(self, caps: Caps) -> np.ndarray:
        """The groups to keep within these caps, or as few as there can be."""
        limits = [(getattr(self, name), cap) for name, cap in caps._asdict().items() if cap]
        if not limits:
            return np.ones(self.graph.groups, bool)
        cost, loss = widths.Joint(*limits), self._loss
        if self._for_training:
            held = self.entries.savings(np.ones(self.graph.groups, bool))
            loss = widths.after_training(self._layers, loss, held)
        keep = widths.within(self.graph, self._layers, loss, cost, self._multiple)
        # Where grouped convolutions overlap, one ranking can end wider than the narrowest.
        return keep if cost(keep) <= 1 else self.narrowest()

    def rebuilt(self, keep: np.ndarray, values: Mapping[int, np.ndarray] = {}) -> keras.Model:
        """The model with the groups to `keep`, and with these values for some of its weights."""
        removal = Removal(self.graph, keep)
        return removal.apply(self._model, self._state(values), self._for_training)[0]

    def trial(self, keep: np.ndarray, values: Mapping[int, np.ndarray] = {}) -> keras.Model:
        """The same, only to be measured."""
        return Removal(self.graph, keep).copier(self._state(values)).copy(self._model)

    def _state(self, values: Mapping[int, np.ndarray]) -> State:
        liveness.find_constants(self.graph, state := State(values=dict(values)))
        return state

    def readers(self) -> dict[int, np.ndarray]:
        """For each kernel that reads groups that may go, the one that each entry reads, or -1."""
        graph, result = self.graph, {}
        named = np.where(self._free[graph.group], graph.group, -1).astype(np.int32)
        for key, link in graph.links.items():
            shape = link.blocks(np.broadcast_to(False, tuple(link.kernel.shape))).shape
            inputs = named[link.inputs].reshape(link.groups, -1, 1)
            result[key] = link.unblock(np.broadcast_to(inputs, shape))
        passing = {id(piece.variable) for piece in graph.depthwise}
        for (key, axis), piece in graph.slices.items():
            if axis == len(piece.variable.shape) - 2 and key not in passing:
                result[key] = np.broadcast_to(named[piece.ids, None], tuple(piece.variable.shape))
        return {key: read for key, read in result.items() if read.max() >= 0}

    def refittable(self, original: keras.Model) -> tuple[list[Kernel], set[int]]:
        """The kernels that a calibration judges, and the `id`s of the weights that it may move."""
        carried = {*self.graph.links, *(key for key, _ in self.graph.slices)}
        wanted = (self._selected | self.readers().keys()) & carried
        judged = [x for x in weights.all_kernels(original) if id(x.variable) in wanted]
        free = [x for x in judged if id(x.variable) in self._selected or x.variable.trainable]
        return judged, calibration.movable_with(free, internals.walk(original)) & carried

    def masks(self, keep: np.ndarray, kernels: Sequence[Kernel]) -> dict[int, np.ndarray]:
        """For each of these kernels that gets smaller, the entries that are left."""
        removal, result = Removal(self.graph, keep), {}
        for kernel in kernels:
            places = np.arange(kernel.size).reshape(tuple(kernel.variable.shape))
            if (left := removal.take(kernel.variable, places)).size < kernel.size:
                result[id(kernel.variable)] = mask = np.zeros(places.shape, bool)
                mask.flat[left.ravel()] = True
        return result


def narrowed(
    model: keras.Model,
    narrower: Narrower,
    choose: Callable[[Refit | None], np.ndarray],
    source: Samples | None,
    verbose: bool,
) -> tuple[keras.Model, np.ndarray]:
    """The smaller model and the groups that it keeps. With samples, they rank and refit."""
    if source is None:
        return narrower.rebuilt(keep := choose(None)), keep
    judged, movable = narrower.refittable(model)
    grids = held_zeros.held_steps(model)
    with calibration.calibrating(model, source, judged, movable, verbose) as calibrator:
        narrower.rank_by(calibrator.channel_losses(narrower.readers(), narrower.graph.groups))
        latest: dict[bytes, Any] = {}

        def refit(keep: np.ndarray) -> Any:
            if keep.tobytes() not in latest:
                latest.clear()
                values = calibrator.refit(narrower.masks(keep, judged), {})
                latest[keep.tobytes()] = held_zeros.on_steps(values, grids)
            return latest[keep.tobytes()]

        small = narrower.rebuilt(keep := choose(refit), refit(keep))
        small.calibration = calibrator.outcome(small)
    for line in small.calibration.lines() if verbose else ():
        print(printable(line), file=sys.stderr)
    return small, keep
