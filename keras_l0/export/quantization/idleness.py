"""Tells a model that hardly responds to its inputs, as an untrained one, from one with a job.

Such a model's outputs are as good as constant. A regression far from zero looks the same at its
outputs, but the features that its last layer reads do vary.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.export.quantization import ends, ranges
from keras_l0.ir import Program

_STILL = 0.1
"""A still column's range is below this share of the range of all the columns."""


def is_idle(program: Program, batches: list[Batch], outputs: Outputs) -> bool:
    """Whether neither these outputs of a float32 program move, nor its last features."""
    if not all(y.size and y.ndim > 2 and y.dtype.kind == "f" for y in outputs):
        return False
    tables = (y.reshape(-1, y.shape[-1]) for y in outputs)
    if not all(_is_still(table.min(axis=0), table.max(axis=0), np.max) for table in tables):
        return False
    graph = program.main
    features = [op.inputs[0] for op in ends.last_layers(graph)]
    if not features or set(ends.last_layers(graph)) & set(ends.first_layers(graph)):
        return False
    return all(_is_still(*x, np.mean) for x in ranges.of_columns(program, features, batches))


def _is_still(low: np.ndarray, high: np.ndarray, usual: Callable[[np.ndarray], Any]) -> bool:
    return bool(usual(high - low) < _STILL * (high.max() - low.min()))
