"""Removes the clips that integers do by themselves, where they saturate."""

import numpy as np

from keras_l0.ir import Graph, Op, Tensor


def drop_idle(graph: Graph) -> None:
    """The input of a clip has the range of its result, so as a rule it has saturated already."""
    for op in list(graph.ops):
        if (source := _passed_on(op)) is not None and op.output not in graph.outputs:
            for reader in graph.readers(op.output):
                reader.inputs = [source if x is op.output else x for x in reader.inputs]
            graph.ops.remove(op)


def _passed_on(op: Op) -> Tensor | None:
    """The input that the operator gives back unchanged, whatever it holds."""
    computed = [x for x in op.inputs if not x.is_constant]
    if op.kind not in ("MINIMUM", "MAXIMUM", "RELU") or len(computed) != 1:
        return None
    (source,), result = computed, op.output
    if (quantization := source.quantization) is None or quantization != result.quantization:
        return None
    bound = next((x.values for x in op.inputs if x.is_constant), quantization.zero_point)
    ends = np.iinfo(source.dtype)
    is_idle = np.all(bound == (ends.max if op.kind == "MINIMUM" else ends.min))
    return source if is_idle and source.shape == result.shape else None
