"""Which channels of a model are coupled, and which weights lie along them.

Every channel of every tensor has an integer id. Channels that must stay or go together, such as
the two sides of an addition, are joined into one *group*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from keras_l0.model import weights


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels of one tensor: their ids, in order along `axis` (counted from the end)."""

    axis: int
    ids: np.ndarray


class State:
    """The weights as an analysis sees them, and the constants that it has found.

    Args:
        live: For a weight, which entries may be non-zero; None if all may. By default, those
            that are non-zero now. Entries that are not live read as zero.
        takes_bias: Whether a constant may be folded into a link's bias.
    """

    def __init__(
        self,
        live: Callable[[Any], np.ndarray | None] | None = None,
        takes_bias: Callable[["Link"], bool] = lambda link: True,
        values: dict[int, np.ndarray] | None = None,
    ) -> None:
        self._live = live
        self._values = {} if values is None else values
        self._edges: dict[Link, np.ndarray] = {}
        self.takes_bias = takes_bias
        self.changed: dict[int, np.ndarray] = {}
        self.structural = False
        self.constants: dict[Channels, np.ndarray] = {}

    def live(self, variable: Any) -> np.ndarray:
        live = self.values(variable) != 0 if self._live is None else self._live(variable)
        return np.ones(tuple(variable.shape), bool) if live is None else live

    def values(self, variable: Any) -> np.ndarray:
        if id(variable) in self.changed:
            return self.changed[id(variable)]
        if id(variable) not in self._values:
            self._values[id(variable)] = weights.read(variable)
        live = self._live and self._live(variable)
        values = self._values[id(variable)]
        return values if live is None else values * live

    def edges(self, link: "Link") -> np.ndarray:
        """Which inputs feed which outputs, as `[block, input, output]`."""
        if link not in self._edges:
            self._edges[link] = np.asarray(link.blocks(self.live(link.kernel)).any(axis=0))
        return self._edges[link]

    def __getitem__(self, channels: Channels) -> np.ndarray:
        """Each channel's value if it is the same for every input and position, else NaN."""
        known = self.constants.get(channels)
        return np.full(len(channels.ids), np.nan) if known is None else known


@dataclass(eq=False)
class Link:
    """A kernel that mixes channels: `outputs = inputs @ kernel + bias` at each position.

    A convolution with `groups` has that many blocks, each with its own inputs and outputs.

    Attributes:
        order: For an `EinsumDense`, the kernel's axes of inputs and then those of outputs.
        input_axes: The axes of its input tensor that, flattened, are `inputs`.
        output_axes: Likewise for `outputs`, which its bias has the shape of.
        gains_bias: Whether a layer without a bias can be given one.
        gates: For a recurrent cell, how many times its outputs repeat its units.
        name: The layer's name, after that of the attention layer which holds it.
    """

    layer: Any
    kernel: Any
    bias: Any
    inputs: np.ndarray
    outputs: np.ndarray
    groups: int = 1
    transposed: bool = False
    padded: bool = False
    order: tuple[int, ...] | None = None
    input_axes: tuple[int, ...] | None = None
    output_axes: tuple[int, ...] | None = None
    gains_bias: bool = True
    gates: int = 1
    name: str = ""
    calls: list[Channels] = field(default_factory=list)

    @property
    def units(self) -> np.ndarray:
        """The outputs that make the layer's width."""
        return self.outputs[: len(self.outputs) // self.gates]

    def blocks(self, kernel: np.ndarray) -> np.ndarray:
        """An array of the kernel's shape as `[position, block, input, output]`."""
        if self.order:
            return kernel.transpose(self.order).reshape(1, 1, len(self.inputs), -1)
        kernel = kernel.swapaxes(-1, -2) if self.transposed else kernel
        return kernel.reshape(
            -1, kernel.shape[-2], self.groups, kernel.shape[-1] // self.groups
        ).swapaxes(1, 2)

    def unblock(self, blocks: np.ndarray) -> np.ndarray:
        """The inverse of `blocks`, for any number of inputs and outputs."""
        if self.order and self.input_axes:
            sizes = [self.kernel.shape[axis] for axis in self.order]
            first, second = sizes[1 : len(self.input_axes)], sizes[len(self.input_axes) + 1 :]
            shape = (blocks.shape[2] // math.prod(first), *first, -1, *second)
            return blocks[0, 0].reshape(shape).transpose(np.argsort(self.order))
        kernel = blocks.swapaxes(1, 2).reshape(*self.kernel.shape[:-2], blocks.shape[2], -1)
        return kernel.swapaxes(-1, -2) if self.transposed else kernel

    def response(self, state: State, inputs: np.ndarray) -> np.ndarray:
        """What constant `inputs` add to each output."""
        if not inputs.any():
            return np.zeros(len(self.outputs))
        matrix = self.blocks(state.values(self.kernel)).sum(axis=0, dtype=np.float64)
        return np.einsum("gi,gio->go", inputs.reshape(self.groups, -1), matrix).ravel()

    def foldable(self, state: State) -> np.ndarray:
        """The constant at each input that the bias can stand in for exactly, else NaN."""
        constants = same([state[call] for call in self.calls])
        no_bias = self.bias is None and not self.gains_bias
        if self.padded or no_bias or not state.takes_bias(self):
            return np.where(constants == 0, 0.0, np.nan)
        return constants


@dataclass(frozen=True, eq=False)
class Slice:
    """A weight with one entry for each of these channels along `axis`."""

    layer: Any
    variable: Any
    axis: int
    ids: np.ndarray


@dataclass(frozen=True, eq=False)
class ConstantRule:
    """Works out the constants of `output` from those of `inputs`."""

    inputs: list[Channels]
    output: Channels
    constants: Callable[[State], np.ndarray] | None
    link: Link | None = None


def same(constants: list[np.ndarray]) -> np.ndarray:
    """The values on which all agree, and NaN elsewhere."""
    stacked = np.stack(constants)
    return np.where((stacked == stacked[0]).all(axis=0), stacked[0], np.nan)


class ChannelGraph:
    """Filled in by the layer rules; `group` is valid after `close`."""

    def __init__(self) -> None:
        self.inputs: list[Channels] = []
        self.outputs: list[Channels] = []
        self.results: dict[int, list[Channels]] = {}
        self.steps: list[ConstantRule] = []
        self.links: dict[int, Link] = {}
        self.slices: dict[tuple[int, int], Slice] = {}
        self.depthwise: list[Slice] = []
        self.resizes: dict[tuple[int, str], tuple[np.ndarray, Callable[[int], Any]]] = {}
        self.pins: list[tuple[np.ndarray, str]] = []
        self.whole: dict[int, str] = {}
        self.group = np.zeros(0, int)
        self.groups = 0
        self._count = 0
        self._first_pinned: set[int] = set()
        self._joined: list[tuple[np.ndarray, np.ndarray]] = []

    def new_ids(self, count: int) -> np.ndarray:
        self._count += count
        return np.arange(self._count - count, self._count)

    def join(self, first: np.ndarray, second: np.ndarray) -> None:
        first, second = np.broadcast_arrays(first, second)
        self._joined.append((first.ravel(), second.ravel()))

    def pin(self, channels: Channels, reason: str) -> None:
        self.pins.append((channels.ids, reason))
        self._first_pinned.add(int(channels.ids[0]))

    def seems_pinned(self, channels: Channels) -> bool:
        """A guess while the graph is still open, for a rule that has to choose among axes."""
        return int(channels.ids[0]) in self._first_pinned

    def close(self) -> None:
        # A layer with one call that keeps its channels cannot change for its other calls.
        for (layer, _), (ids, _) in self.resizes.items():
            if layer in self.whole:
                self.pins.append((ids, self.whole[layer]))
        every = np.arange(self._count)
        rows, columns = map(np.concatenate, zip((every, every), *self._joined, strict=True))
        pairs = coo_matrix((np.ones(len(rows), bool), (rows, columns)))
        self.groups, self.group = connected_components(pairs, directed=False)

    def pinned(self) -> np.ndarray:
        """For each group, whether it has to stay whatever the weights are."""
        pinned = np.zeros(self.groups, bool)
        for ids, _ in self.pins:
            pinned[self.group[ids]] = True
        return pinned
