"""Chooses the groups of channels to keep: a share of each layer, or within a limit. Pure NumPy."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0.structure import liveness
from keras_l0.structure.channels import ChannelGraph, Link

_MOVES_A_LAYER = 64


@dataclass(frozen=True)
class ChannelBlock:
    """A layer's channels, or one of a grouped convolution's parts.

    Attributes:
        channels: The group of each channel.
        order: The groups that it decides on, the first to go first.
    """

    channels: np.ndarray
    order: np.ndarray

    def counts(self, keep: np.ndarray) -> np.ndarray:
        """The channels left after none, one, two and so on of `order` have gone."""
        sizes = np.bincount(self.channels, minlength=len(keep))[self.order]
        return int(keep[self.channels].sum()) - np.concatenate([[0], np.cumsum(sizes)])


EqualBlocks = list[ChannelBlock]
"""Blocks that have to lose equally many channels."""


def layers_of(
    graph: ChannelGraph, links: Sequence[Link], held: np.ndarray, loss: np.ndarray
) -> list[EqualBlocks]:
    """Deals out the groups that `links` give and that are not `held`, each to one layer."""
    open_ = np.zeros(graph.groups, bool)
    for link in links:
        open_[graph.group[link.outputs]] = True
    open_ &= ~held
    # Grouped convolutions choose first, as each of their blocks must lose equally many.
    sides = [(link.inputs, link.groups) for link in graph.links.values() if link.groups > 1]
    sides += sorted(((link.units, link.groups) for link in links), key=lambda side: -side[1])
    layers = []
    for ids, parts in sides:
        layer = []
        for channels in graph.group[ids].reshape(parts, -1):
            groups = np.unique(channels[open_[channels]])
            open_[groups] = False
            if len(groups):
                layer.append(
                    ChannelBlock(channels, groups[np.argsort(loss[groups], kind="stable")])
                )
        layers += [layer] if layer else []
    return layers


def by_fraction(
    layers: list[EqualBlocks], groups: int, fraction: float, multiple: int
) -> np.ndarray:
    """Each layer loses this share, and then has the nearest multiple or its whole width."""
    keep = np.ones(groups, bool)
    for block in (block for layer in layers for block in layer):
        left = block.counts(keep)
        wanted = left[round(fraction * len(block.order))]
        widths = [left[0], *reversed(range(multiple, left[0], multiple))]
        width = min(widths, key=lambda choice: abs(choice - wanted))
        keep[block.order[: min(np.count_nonzero(left[1:] >= width), len(block.order) - 1)]] = False
    return keep


class KernelSum:
    """A sum over the kernel entries that are left, as a function of the groups that are kept.

    Args:
        graph: The model's graph.
        prices: What one entry costs, by the `id` of its weight.
        total: What the whole model costs.
    """

    def __init__(self, graph: ChannelGraph, prices: Mapping[int, float], total: float) -> None:
        # Each term is a price, and for each axis the groups along it, as [block, channel].
        self._terms: list[tuple[float, list[np.ndarray]]] = []
        axes: dict[int, tuple[int, list[np.ndarray]]] = {}
        for key, link in graph.links.items():
            sides = [graph.group[x].reshape(link.groups, -1) for x in (link.inputs, link.outputs)]
            axes[key] = (math.prod(link.kernel.shape), sides)
        for (key, _), piece in graph.slices.items():
            size = math.prod(piece.variable.shape)
            axes.setdefault(key, (size, []))[1].append(graph.group[piece.ids][None])
        for key, (size, sides) in axes.items():
            if price := prices.get(key, 0):
                cells = len(sides[0]) * math.prod(side.shape[1] for side in sides)
                self._terms.append((price * size / cells, sides))
        self._fixed = 0.0
        self._fixed = total - self(np.ones(graph.groups, bool))

    def __call__(self, keep: np.ndarray) -> float:
        return self._fixed + sum(
            price * float(np.prod([keep[side].sum(1) for side in sides], 0).sum())
            for price, sides in self._terms
        )

    def savings(self, keep: np.ndarray) -> np.ndarray:
        """What each group costs beside the others that are kept."""
        groups, amounts = [np.zeros(0, int)], [np.zeros(0)]
        for price, sides in self._terms:
            counts = np.array([keep[side].sum(1) for side in sides])
            for axis, side in enumerate(sides):
                groups.append(side.ravel())
                amounts.append(np.repeat(price * np.delete(counts, axis, 0).prod(0), side.shape[1]))
        return np.bincount(np.concatenate(groups), np.concatenate(amounts), len(keep))


class Peak:
    """The most values in memory at any step. Only the groups that are there can save any.

    Args:
        graph: The model's graph.
        live: For each step and each group, the values that the model itself holds.
        per_channel: What the runtime keeps at all times for each output of each kernel.
        expanded: The step of each kernel that is expanded in memory while it runs, by its `id`.
    """

    def __init__(
        self, graph: ChannelGraph, live: np.ndarray, per_channel: int, expanded: Mapping[int, int]
    ) -> None:
        def counted(ids: np.ndarray) -> np.ndarray:
            return np.bincount(graph.group[ids], minlength=graph.groups)

        self._live = live + per_channel * sum(counted(x.outputs) for x in graph.links.values())
        self._reads, self._writes = np.zeros((2, *live.shape))
        for key, link in graph.links.items():
            if key in expanded and link.groups == 1:
                taps = math.prod(link.kernel.shape) / (len(link.inputs) * len(link.outputs))
                self._reads[expanded[key]] = taps * counted(link.inputs)
                self._writes[expanded[key]] = counted(link.outputs)

    def _steps(self, keep: np.ndarray) -> np.ndarray:
        return np.asarray(self._live @ keep + (self._reads @ keep) * (self._writes @ keep))

    def __call__(self, keep: np.ndarray) -> float:
        return float(self._steps(keep).max())

    def savings(self, keep: np.ndarray) -> np.ndarray:
        step = self._steps(keep).argmax()
        reads, writes = self._reads[step], self._writes[step]
        return np.asarray(self._live[step] + reads * (writes @ keep) + writes * (reads @ keep))


class Joint:
    """Several costs as one: the largest share of its limit that any of them takes."""

    def __init__(self, *limited: tuple[KernelSum | Peak, float]) -> None:
        self._limited = limited

    def __call__(self, keep: np.ndarray) -> float:
        return max(cost(keep) / limit for cost, limit in self._limited)

    def savings(self, keep: np.ndarray) -> np.ndarray:
        """What each group takes of the limits that are exceeded, or else of all."""
        exceeded = [(cost, limit) for cost, limit in self._limited if cost(keep) > limit]
        return np.sum([cost.savings(keep) / most for cost, most in exceeded or self._limited], 0)


def _moves(layer: EqualBlocks, groups: int, multiple: int) -> list[np.ndarray]:
    """The groups that go at each step from one allowed width to the next."""
    everything = np.ones(groups, bool)
    most = min(len(block.order) for block in layer) - 1
    left = layer[0].counts(everything)[: most + 1]
    stops = np.flatnonzero((left % multiple == 0) & (left < left[0]))
    stops = stops[::-1][:: math.ceil(len(stops) / _MOVES_A_LAYER) or 1][::-1]
    return [
        np.concatenate([block.order[start:stop] for block in layer])
        for start, stop in zip([0, *stops], stops, strict=False)
    ]


def narrowest(graph: ChannelGraph, layers: list[EqualBlocks], multiple: int) -> np.ndarray:
    keep = np.ones(graph.groups, bool)
    for move in (move for layer in layers for move in _moves(layer, graph.groups, multiple)):
        keep[move] = False
    return legal(graph, keep, np.zeros(graph.groups))


def legal(graph: ChannelGraph, keep: np.ndarray, loss: np.ndarray) -> np.ndarray:
    liveness.make_legal(graph, keep := keep.copy(), loss)
    return keep


def within(
    graph: ChannelGraph, layers: list[EqualBlocks], loss: np.ndarray, cost: Joint, multiple: int
) -> np.ndarray:
    """Narrows whichever layer loses least for what it saves, until every limit is met."""
    keep = np.ones(graph.groups, bool)
    waiting = [_moves(layer, graph.groups, multiple) for layer in layers]
    made: list[list[np.ndarray]] = [[] for _ in layers]

    def fits(keep: np.ndarray) -> bool:
        return cost(keep) <= 1 and cost(legal(graph, keep, loss)) <= 1

    while not fits(keep) and any(waiting):
        excess = max(cost(keep) - 1, 0) or np.inf
        rate = _rate(loss, cost.savings(keep), excess)
        index = min(_with_moves(waiting), key=lambda i: rate(waiting[i][0]))
        made[index].append(move := waiting[index].pop(0))
        keep[move] = False
    # The last move may have saved more than was needed, and so made room for earlier ones.
    while any(made):
        rate = _rate(loss, cost.savings(keep), np.inf)
        index = max(_with_moves(made), key=lambda i: rate(made[i][-1]))
        keep[move := made[index].pop()] = True
        if not fits(keep):
            keep[move], made[index] = False, []
    return legal(graph, keep, loss)


def _with_moves(moves: list[list[np.ndarray]]) -> Iterable[int]:
    return (index for index, some in enumerate(moves) if some)


def _rate(loss: np.ndarray, savings: np.ndarray, needed: float) -> Callable[[np.ndarray], float]:
    """A move's loss for each unit that it saves. Saving more than is `needed` is worth nothing."""
    return lambda move: float(loss[move].sum() / max(min(savings[move].sum(), needed), 1e-30))


def relative(layers: list[EqualBlocks], energy: np.ndarray) -> np.ndarray:
    """Each group's share of the energy that its layer still has when its turn comes.

    Unlike norms, these compare across layers (Lee et al., 2021).
    """
    loss = np.zeros(len(energy))
    for layer in layers:
        for block in layer:
            left = np.cumsum(energy[block.order][::-1])[::-1]
            loss[block.order] = energy[block.order] / np.maximum(left, 1e-300) / len(layer)
    return loss


def after_training(layers: list[EqualBlocks], loss: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """What each group's removal still costs once the network has trained again.

    Training repairs much of the `loss` that a cut causes, but gives back neither the group's kernel
    `entries` nor the width of a layer that has become a bottleneck.
    """
    lasting = np.sqrt(np.maximum(loss, 0) * entries)
    for block in (block for layer in layers for block in layer):
        left = block.counts(np.ones(len(loss), bool))
        lasting[block.order] *= (left[0] / left[:-1]) ** 2
    return lasting
