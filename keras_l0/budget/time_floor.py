"""How far single weights are worth removing for time in C, before channels have to go.

A convolution's output costs about as much as 20 of its weights: it is staged, scaled and stored.
With fewer weights than that, a cut saves little more time and harms the network most.
"""

import math

import keras
import numpy as np

from keras_l0.measure import flops
from keras_l0.model import weights
from keras_l0.model.weights import Kernel
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.held_zeros import DEPTHWISE

PER_OUTPUT = 20


def applies(model: keras.Model, kernels: list[Kernel]) -> bool:
    """Dense layers on one vector lose their idle units in training, so they need no floor."""
    from keras_l0.c import FEWEST_PIXELS  # It needs LiteRT.

    uses = flops.kernel_uses(model) or {}
    return any(uses.get(id(kernel.variable), 0) >= FEWEST_PIXELS for kernel in kernels)


def cut_to_it(cutter: Cutter) -> None:
    """Leaves each kernel its largest weights, `PER_OUTPUT` for each of its outputs on average."""
    cutter.write(cutter.named(map(_kept, cutter.kernels)), {})


def _kept(kernel: Kernel) -> np.ndarray:
    sizes = np.abs(weights.read(kernel.variable))
    is_depthwise = isinstance(kernel.layer, DEPTHWISE) or kernel.name.endswith("depthwise_kernel")
    count = PER_OUTPUT * math.prod(sizes.shape[-1 - is_depthwise :])
    keep = np.zeros(sizes.shape, bool)
    keep.flat[np.argsort(-sizes, axis=None)[:count]] = True
    return keep
