"""Each kind of kernel as matrices that multiply rows of inputs. Pure NumPy."""

import math
import string
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from keras_l0._utils.arrays import Shape


class MatrixForm(Protocol):
    """`outputs(z)[:, chosen] == rows(x, z.shape, chosen) @ matrices(kernel)`, bias aside."""

    @property
    def unit(self) -> int:
        """How many consecutive inputs come from one channel."""

    def matrices(self, kernel: np.ndarray) -> np.ndarray:
        """An array of the kernel's shape as `[group, input, output]`."""

    def kernel(self, matrices: np.ndarray) -> np.ndarray:
        """The inverse of `matrices`."""

    def rows(self, x: np.ndarray, result: Shape, chosen: np.ndarray) -> np.ndarray:
        """What the kernel reads for some positions of its `result`, as `[group, row, input]`."""

    def outputs(self, z: np.ndarray) -> np.ndarray:
        """An array of the result's shape as `[group, position, output]`."""


@dataclass(frozen=True)
class EinsumForm:
    """A dense or attention kernel of this `shape`, used by an equation like `"...a,ab->...b"`."""

    equation: str
    shape: Shape
    unit: int = 1

    def _terms(self) -> tuple[str, str, str]:
        operands, result = self.equation.replace(" ", "").split("->")
        source, kernel = operands.split(",")
        return source, kernel, result

    def _roles(self) -> tuple[str, str, str]:
        """The kernel's letters of groups, inputs and outputs."""
        source, kernel, result = self._terms()
        return (
            "".join(x for x in result if x in kernel and x in source),
            "".join(x for x in kernel if x not in result),
            "".join(x for x in result if x in kernel and x not in source),
        )

    def _spelled(self, term: str, rank: int) -> tuple[str, str]:
        """A term without its ellipsis, and its letters of positions in the result's order."""
        _, kernel, result = self._terms()
        spare = "".join(x for x in string.ascii_letters if x not in self.equation)
        dots = spare[: rank - len(term) + 3] if "..." in term else ""
        positions = "".join(x for x in result.replace("...", dots) if x not in kernel)
        return term.replace("...", dots), positions

    @staticmethod
    def _arranged(array: np.ndarray, letters: str, *parts: str) -> np.ndarray:
        sizes = dict(zip(letters, array.shape, strict=True))
        moved = array.transpose([letters.index(x) for x in "".join(parts)])
        return moved.reshape([math.prod(sizes[x] for x in part) for part in parts])

    def has_bias_layout(self, axes: str) -> bool:
        """Whether a bias along these letters has one entry for each output, in our order."""
        groups, _, outputs = self._roles()
        return "".join(x for x in self._terms()[2] if x in axes) == groups + outputs

    def matrices(self, kernel: np.ndarray) -> np.ndarray:
        return self._arranged(kernel, self._terms()[1], *self._roles())

    def kernel(self, matrices: np.ndarray) -> np.ndarray:
        letters, order = self._terms()[1], "".join(self._roles())
        spread = matrices.reshape([self.shape[letters.index(x)] for x in order])
        return spread.transpose([order.index(x) for x in letters])

    def rows(self, x: np.ndarray, result: Shape, chosen: np.ndarray) -> np.ndarray:
        letters, positions = self._spelled(self._terms()[0], x.ndim)
        groups, inputs, _ = self._roles()
        return self._arranged(x, letters, groups, positions, inputs)[:, chosen]

    def outputs(self, z: np.ndarray) -> np.ndarray:
        letters, positions = self._spelled(self._terms()[2], z.ndim)
        groups, _, outputs = self._roles()
        return self._arranged(z, letters, groups, positions, outputs)


@dataclass(frozen=True)
class ConvolutionForm:
    """A convolution's kernel of this `shape`. A depthwise one has a group for each channel."""

    shape: Shape
    strides: Shape
    dilation: Shape
    padding: str
    groups: int
    channels_first: bool
    depthwise: bool = False
    transposed: bool = False

    @property
    def unit(self) -> int:
        return math.prod(self.shape[:-2])

    def _upright(self, kernel: np.ndarray) -> np.ndarray:
        """A transposed convolution is an ordinary one with this kernel, on a spread-out input."""
        spatial = tuple(range(kernel.ndim - 2))
        return np.flip(kernel, spatial).swapaxes(-1, -2) if self.transposed else kernel

    def matrices(self, kernel: np.ndarray) -> np.ndarray:
        kernel = self._upright(kernel)
        outputs = kernel.shape[-1] // (1 if self.depthwise else self.groups)
        blocks = kernel.reshape(self.unit, -1, self.groups, outputs)
        return blocks.transpose(2, 1, 0, 3).reshape(self.groups, -1, outputs)

    def kernel(self, matrices: np.ndarray) -> np.ndarray:
        blocks = matrices.reshape(self.groups, -1, self.unit, matrices.shape[-1])
        shape = (*self.shape[:-2], *self.shape[-2:][:: -1 if self.transposed else 1])
        return self._upright(blocks.transpose(2, 1, 0, 3).reshape(shape))

    def rows(self, x: np.ndarray, result: Shape, chosen: np.ndarray) -> np.ndarray:
        x = np.moveaxis(x, 1, -1) if self.channels_first else x
        sizes = np.array(result[2:] if self.channels_first else result[1:-1])
        reach = (np.array(self.shape[:-2]) - 1) * self.dilation + 1
        strides = np.array(self.strides)
        if self.transposed:
            wider = (np.array(x.shape[1:-1]) - 1) * strides + 1
            spread = np.zeros((len(x), *wider, x.shape[-1]), x.dtype)
            spread[(slice(None), *(slice(None, None, s) for s in strides))] = x
            x, strides = spread, np.ones_like(strides)
        missing = np.maximum((sizes - 1) * strides + reach - x.shape[1:-1], 0)
        before = missing // 2 if self.padding == "same" else missing * (self.padding == "causal")
        if self.transposed:
            cropped = np.maximum(x.shape[1:-1] + reach - 1 - sizes, 0)
            before = reach - 1 - cropped // 2
        if missing.any() or before.any():
            after = np.maximum(missing - before, 0)
            x = np.pad(x, [(0, 0), *zip(before, after, strict=True), (0, 0)])
        windows = sliding_window_view(x, tuple(reach), tuple(range(1, x.ndim - 1)))
        windows = windows[(slice(None),) * x.ndim + tuple(np.s_[::d] for d in self.dilation)]
        example, *places = np.unravel_index(chosen, (len(x), *sizes))
        patches = windows[(example, *(p * s for p, s in zip(places, strides, strict=True)))]
        return patches.reshape(len(chosen), self.groups, -1).swapaxes(0, 1)

    def outputs(self, z: np.ndarray) -> np.ndarray:
        z = np.moveaxis(z, 1, -1) if self.channels_first else z
        return z.reshape(-1, self.groups, z.shape[-1] // self.groups).swapaxes(0, 1)
