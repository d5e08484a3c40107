"""What each entry of a kernel is worth. Pure NumPy: a score is an array of the kernel's shape.

Scores are at least 0, and the highest are kept.
"""

from collections.abc import Callable

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]


def magnitude(kernel: np.ndarray) -> np.ndarray:
    return np.abs(kernel)


def random(generator: np.random.Generator) -> Score:
    """A control. Present zeros still go first, so that a resumed run finds its masks again."""
    return lambda kernel: (1 + generator.random(kernel.shape, np.float32)) * (kernel != 0)
