"""The whole multiples of a step that `compress` holds each kernel to."""

from collections.abc import Iterable, Sequence

import keras
import numpy as np

from keras_l0.model import weights
from keras_l0.model.weights import Kernel
from keras_l0.oneshot.weighing import Cut
from keras_l0.pruning import steps

_SENSITIVE_BITS = 5
_SMALL = 0.1
"""The largest share of the weights that a kernel can have and still get more bits."""
_PLAIN = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)
DEPTHWISE = (keras.layers.DepthwiseConv1D, keras.layers.DepthwiseConv2D)


class Grids:
    """One step for each kernel, so that its values code well.

    BatchNormalization can hide that one filter is far smaller than the others. Such a filter gets
    a finer step, on which it reaches half of the range.

    Attributes:
        bits: Each kernel's. The first, the last and depthwise ones keep 5 if they are small.
    """

    def __init__(self, kernels: Sequence[Kernel], bits: int) -> None:
        self._kernels, small = kernels, _SMALL * sum(kernel.size for kernel in kernels)

        def is_sensitive(kernel: Kernel) -> bool:
            is_end = kernel in (kernels[0], kernels[-1])
            return kernel.size <= small and (is_end or isinstance(kernel.layer, DEPTHWISE))

        self.bits = [max(bits, _SENSITIVE_BITS * is_sensitive(kernel)) for kernel in kernels]

    def fit(self, arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
        """The steps for these values of the kernels."""
        found = []
        for kernel, bits, values in zip(self._kernels, self.bits, arrays, strict=True):
            step = steps.fit(np.append(values[values != 0], values.dtype.type(0)), bits)
            if isinstance(kernel.layer, _PLAIN + DEPTHWISE):
                inputs = range(values.ndim - 1 - isinstance(kernel.layer, DEPTHWISE))
                finer = np.abs(values).max(tuple(inputs)) / (steps.largest_multiple(bits) // 2)
                step = np.where(finer > 0, np.minimum(step, finer), step)
            found.append(step)
        return found

    def rounded(
        self, arrays: Sequence[np.ndarray], given: Sequence[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """With the `given` steps, or with those that fit."""
        parts = zip(arrays, given or self.fit(arrays), self.bits, strict=True)
        return [steps.multiples(values, step, bits) * step for values, step, bits in parts]

    def after(self, cut: Cut, given: Sequence[np.ndarray] | None = None) -> Cut:
        """The same cut, with what it leaves of the kernels rounded."""
        (masks, values), variables = cut, [kernel.variable for kernel in self._kernels]
        left = [masks.get(id(x), True) * weights.read(x) for x in variables]
        return masks, values | dict(zip(map(id, variables), self.rounded(left, given), strict=True))
