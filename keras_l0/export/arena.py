"""Reckons the memory that TFLite Micro needs for a file, without running it."""

import math

import numpy as np

from keras_l0.export.flatbuffer import File, Graph


def live_bytes(graph: Graph) -> np.ndarray:
    """For each operator, the bytes of the computed tensors that exist while it runs."""
    end = max(len(graph.operators) - 1, 0)
    first, last = dict.fromkeys(graph.inputs, 0), {}
    for place, operator in enumerate(graph.operators):
        first.update(dict.fromkeys(operator.outputs, place))
        last.update(dict.fromkeys((*operator.inputs, *operator.outputs), place))
    last.update(dict.fromkeys(graph.outputs, end))
    live = np.zeros(end + 1, np.int64)
    for index, start in first.items():
        live[start : last.get(index, start) + 1] += 16 * math.ceil(graph.nbytes(index) / 16)
    return live


def estimate(file: File) -> int:
    """An arena that should be ample: the tensors with room for gaps, and the kernels' own data."""
    total = 2048
    for graph in file.graphs:
        total += int(1.5 * live_bytes(graph).max()) + 64 * len(graph.tensors)
        for operator in graph.operators:
            total += 256
            if graph.name(operator).endswith(("CONV", "CONV_2D", "CONNECTED", "MEAN", "SUM")):
                result = graph.shape(operator.outputs[0]) or (1,)
                # These keep a multiplier for each channel, or sum their whole output in int32.
                whole = graph.name(operator) in ("TRANSPOSE_CONV", "MEAN", "SUM")
                total += 8 * result[-1] + 4 * math.prod(result) * whole
    return 16 * math.ceil(total / 16)
