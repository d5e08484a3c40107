"""The whole multiples of a step that the recipe holds each kernel to."""

import math
from collections.abc import Iterable, Sequence

import keras
import numpy as np

from keras_l0 import few_bits
from keras_l0.model import weights
from keras_l0.model.weights import Kernel
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.held_zeros import DEPTHWISE, found_steps

_SENSITIVE_BITS = 5
_SMALL = 0.1
"""The largest share of the weights that a kernel can have and still get more bits."""
_PLAIN = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)


def bits_in(kernels: Sequence[Kernel]) -> int | None:
    """The bits that these kernels were rounded to before, if they all were."""
    most = 0
    for kernel in sorted(kernels, key=lambda kernel: -kernel.size):
        if (found := found_steps(kernel)) is None:
            # The few weights that are left of a small kernel prove nothing.
            if np.count_nonzero(weights.read(kernel.variable)) > 2 * kernel.variable.shape[-1]:
                return None
        elif not (most and kernel.size <= _SMALL * sum(x.size for x in kernels)):
            most = max(most, found[1])
    return math.ceil(math.log2(most)) + 1 if most > 1 else None


def _input_axes(kernel: Kernel) -> int:
    if not isinstance(kernel.layer, _PLAIN + DEPTHWISE):
        return 0
    return len(kernel.variable.shape) - 1 - isinstance(kernel.layer, DEPTHWISE)


class KernelRounding:
    """One step for each kernel, so that its values code well.

    BatchNormalization can hide that one filter is far smaller than the others. Such a filter gets
    a finer step, on which it reaches half of the range.

    Attributes:
        bits: Each kernel's. The first, the last and depthwise ones keep 5 if they are small.
        input_axes: How many axes a filter has, or 0 for a kernel that has no filters.
    """

    def __init__(self, kernels: Sequence[Kernel], bits: int) -> None:
        self._kernels, small = kernels, _SMALL * sum(kernel.size for kernel in kernels)

        def is_sensitive(kernel: Kernel) -> bool:
            is_end = kernel in (kernels[0], kernels[-1])
            return kernel.size <= small and (is_end or isinstance(kernel.layer, DEPTHWISE))

        self.bits = [max(bits, _SENSITIVE_BITS * is_sensitive(kernel)) for kernel in kernels]
        self.input_axes = list(map(_input_axes, kernels))

    def fit(self, arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
        """The steps for these values of the kernels."""
        found = []
        for axes, bits, values in zip(self.input_axes, self.bits, arrays, strict=True):
            step = few_bits.fit(np.append(values[values != 0], values.dtype.type(0)), bits)
            if axes:
                finer = np.abs(values).max(tuple(range(axes))) / (
                    few_bits.largest_multiple(bits) // 2
                )
                step = np.where(finer > 0, np.minimum(step, finer), step)
            found.append(step)
        return found

    def rounded(
        self, arrays: Sequence[np.ndarray], given: Sequence[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """With the `given` steps, or with those that fit."""
        parts = zip(arrays, given or self.fit(arrays), self.bits, strict=True)
        return [few_bits.multiples(values, step, bits) * step for values, step, bits in parts]

    def after(self, cut: Cut, given: Sequence[np.ndarray] | None = None) -> Cut:
        """The same cut, with what it leaves of the kernels rounded."""
        (masks, values), variables = cut, [kernel.variable for kernel in self._kernels]
        left = [masks.get(id(x), True) * weights.read(x) for x in variables]
        return masks, values | dict(zip(map(id, variables), self.rounded(left, given), strict=True))
