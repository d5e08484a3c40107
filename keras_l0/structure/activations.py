"""The values that a model holds at once while it runs, by the groups of their channels."""

import math
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals, weights
from keras_l0.structure.channels import ChannelGraph


@dataclass(eq=False)
class _Buffer:
    groups: np.ndarray
    size: int
    first: int
    last: int


def live_values(model: keras.Model, graph: ChannelGraph) -> tuple[np.ndarray, dict[int, int]]:
    """For each step and each group, how many values are in memory, and each kernel's step by `id`.

    A free size counts as 1. A layer with no kernel that keeps its input's size works in place, as
    an activation does.
    """
    buffers: list[_Buffer] = []
    steps, places = 0, {}

    def made(tensor: Any, ids: np.ndarray) -> _Buffer:
        size = math.prod(x or 1 for x in tensor.shape[1:])
        buffers.append(_Buffer(graph.group[ids], size, steps, steps))
        return buffers[-1]

    def call(operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        nonlocal steps
        read = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, _Buffer)]
        if internals.is_graph(operation):
            return internals.run_graph(operation, read[: len(operation.inputs)], call)
        steps += 1
        for buffer in read:
            buffer.last = steps
        results = list(map(made, node.outputs, (x.ids for x in graph.results[id(node)])))
        kernels = weights.all_kernels(operation) if isinstance(operation, keras.Layer) else []
        places.update({id(kernel.variable): steps for kernel in kernels})
        if len(read) == len(results) == 1 and read[0].size == results[0].size and not kernels:
            buffers.pop()
            return read
        return results

    starts = list(map(made, model.inputs, (x.ids for x in graph.inputs)))
    for buffer in keras.tree.flatten(internals.run_graph(model, starts, call)):
        buffer.last = steps
    live = np.zeros((steps + 1, graph.groups))
    for buffer in buffers:
        counts = np.bincount(buffer.groups, minlength=graph.groups)
        live[buffer.first : buffer.last + 1] += counts * buffer.size / max(len(buffer.groups), 1)
    return live, places
