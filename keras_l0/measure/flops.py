"""Counts how often one example uses each kernel entry."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import keras
import numpy as np

from keras_l0._utils.arrays import Shape
from keras_l0.model import copying, internals, weights


def kernel_uses(model: keras.Model) -> dict[int, int] | None:
    """Multiply-adds per entry, by the kernel's `id`; None if the input shape is not fixed.

    A twin of the model runs once on zeros, which also reaches layers inside subclasses.
    """
    structure = internals.input_structure(model)
    specs = keras.tree.flatten(structure)
    if structure is None or any(None in tuple(spec.shape)[1:] for spec in specs):
        return None
    batch = specs[0].shape[0] or 1
    uses: Counter[int] = Counter()
    inside_loop = False

    def counting(layer: Any, call: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*args: Any, **kwargs: Any) -> Any:
            nonlocal inside_loop
            if inside_loop:
                return call(*args, **kwargs)
            inside_loop = loops = _is_loop(layer)
            outputs = call(*args, **kwargs)
            source, result = _shape([args, kwargs]), _shape(outputs)
            for kernel in weights.all_kernels(layer):
                if loops:
                    uses[id(kernel.variable)] += _loop_uses(layer, kernel.layer, source, result)
                elif kernel.layer is layer:
                    uses[id(kernel.variable)] += _uses(layer, source, result)
            inside_loop = False
            return outputs

        return counted

    def zeros(spec: Any) -> Any:
        dtype = weights.dtype_name(spec)
        shape = (batch, *tuple(spec.shape)[1:])
        values = np.full(shape, "") if dtype == "string" else np.zeros(shape, dtype)
        return keras.ops.convert_to_tensor(values, dtype)

    try:
        twin, _ = copying.twin(model)
    except copying.CopyError:
        return None
    for layer in internals.walk(twin):
        if _is_loop(layer) or internals.own_weights(layer):
            vars(layer)["call"] = counting(layer, layer.call)
    with nullcontext() if internals.is_keras_2(model) else keras.StatelessScope():
        twin(keras.tree.map_structure(zeros, structure))
    return {key: count // batch for key, count in uses.items()}


def _shape(tensors: Any) -> Shape:
    return next(tuple(x.shape) for x in keras.tree.flatten(tensors) if hasattr(x, "shape"))


def _derives(layer: Any, *names: str) -> bool:
    return any(name in cls.__name__ for cls in type(layer).__mro__ for name in names)


def _is_loop(layer: Any) -> bool:
    """Layers that apply their inner layer once a time step, but may trace it only once."""
    return (hasattr(layer, "return_sequences") and hasattr(layer, "cell")) or (
        _derives(layer, "TimeDistributed")
    )


def _positions(layer: Any, shape: Shape) -> int:
    first = getattr(layer, "data_format", None) == "channels_first"
    return math.prod(shape) // shape[1 if first else -1]


def _uses(layer: Any, source: Shape, result: Shape) -> int:
    if hasattr(layer, "embeddings"):
        looked_up = len(result) > len(source)
        return 0 if looked_up else _positions(layer, result)
    if hasattr(layer, "equation"):
        inputs, kernel = layer.equation.split("->")[0].split(",")
        letters = inputs.replace("...", "." * (len(source) - len(inputs) + 3))
        return math.prod(
            n for n, letter in zip(source, letters, strict=True) if letter not in kernel
        )
    return _positions(layer, source if _derives(layer, "Transpose") else result)


def _loop_uses(loop: Any, inner: Any, source: Shape, result: Shape) -> int:
    steps = source[0] * source[1]
    if hasattr(loop, "cell"):
        one_step = (1, *result[2 if loop.return_sequences else 1 :])
        return steps * _positions(inner, one_step)
    if loop.layer is inner:
        return _uses(inner, (steps, *source[2:]), (steps, *result[2:]))
    stand_in = keras.Sequential([keras.Input(source[2:]), loop.layer])
    return steps * (kernel_uses(stand_in) or {}).get(id(weights.all_kernels(inner)[0].variable), 0)
