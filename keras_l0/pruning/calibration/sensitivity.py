"""How much the model's outputs care about each kernel's result, from one backward pass a batch.

The gradient is that of a random projection of the outputs. Its square is on average the curvature
of the distance from the dense model, so no labels are needed.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0._utils.arrays import Batch
from keras_l0._utils.spool import Spool, Stored
from keras_l0.agreement.calibration import DenseOutput
from keras_l0.model import internals
from keras_l0.pruning.calibration import algebra
from keras_l0.pruning.calibration.tapped_model import TappedModel
from keras_l0.pruning.calibration.taps import Apply, Linear, as_array

TEMPERING = 0.25
"""The power of a class's chance that weighs its logarithm. With 0.5 the distance would be the KL
divergence, which a few doubtful samples decide. The weights of positions are tempered alike."""


@dataclass
class Sensitivity:
    """Squared gradients, summed over the samples, by the kernel's `id`.

    Attributes:
        outputs: For a kernel that can be refitted, a sum for each output, as `[group, 1, output]`.
        sketches: For such a kernel, `[group, row, output]` whose rows have about the same sums of
            products as the gradients. They say which changes of several outputs cancel.
        weights: For such a kernel, the weight of each position of each call in each batch.
        positions: For such a kernel, how many there were.
        entries: For any other kernel, the mean sum over its entries.
    """

    outputs: dict[int, Any] = field(default_factory=dict)
    sketches: dict[int, Any] = field(default_factory=dict)
    weights: dict[int, list[list[Stored]]] = field(default_factory=dict)
    positions: dict[int, int] = field(default_factory=dict)
    entries: dict[int, float] = field(default_factory=dict)


class SensitivitySum:
    """Adds up a `Sensitivity` batch by batch, for the `tapped` kernels' `id`s and the `others`."""

    def __init__(
        self,
        network: TappedModel,
        tapped: Collection[int],
        others: Sequence[Any],
        outputs: Sequence[DenseOutput],
    ) -> None:
        self._network, self._tapped, self._others, self._outputs = network, tapped, others, outputs
        self._random = np.random.default_rng(0)
        self.result = Sensitivity(
            dict.fromkeys(self._tapped, 0.0),
            dict.fromkeys(self._tapped, np.float32(0)),
            {key: [] for key in self._tapped},
            dict.fromkeys(self._tapped, 0),
            dict.fromkeys(map(id, self._others), 0.0),
        )

    def add(self, batch: Batch, spool: Spool) -> None:
        met: list[Linear] = []
        seed = self._random.integers(2**32)

        def objective(watch: Apply, stand_ins: list[Any]) -> Any:
            def listener(linear: Linear, x: Any, apply: Apply) -> Any:
                if id(linear.kernel) not in self._tapped:
                    return apply(x)
                met.append(linear)
                return watch(apply(x))

            met.clear()
            values = dict(zip(map(id, self._others), stand_ins, strict=True))
            with self._network.taps.listening(listener):
                results = self._network.program(batch, values)
            random = np.random.default_rng(seed)
            return sum(_projection(x, results[x.index], random) for x in self._outputs)

        differentiate = _DIFFERENTIATE[keras.backend.backend()]
        tensors = [ops.convert_to_tensor(x.numpy()) for x in self._others]
        of_results, of_kernels = differentiate(objective, tensors)
        for calls in self.result.weights.values():
            calls.append([])
        for linear, gradient in zip(met, of_results, strict=True):
            key, rows = id(linear.kernel), linear.layout.outputs(_finite(gradient))
            self.result.sketches[key] += algebra.sketch(rows, self._random)
            squares = np.square(rows)
            self.result.outputs[key] += squares.sum(1, keepdims=True).astype(float)
            weights = spool.put(squares.sum((0, 2)) ** TEMPERING)
            self.result.weights[key][-1].append(weights)
            self.result.positions[key] += rows.shape[1]
        for kernel, gradient in zip(self._others, of_kernels, strict=True):
            self.result.entries[id(kernel)] += float(np.square(_finite(gradient)).mean(dtype=float))


def _projection(output: DenseOutput, y: Any, random: np.random.Generator) -> Any:
    y = ops.cast(y, "float32")
    if output.are_chances:
        # Values between 0 and 1 may be chances of a yes, or just a regressor's.
        y = y if output.are_exclusive else ops.stack([y, 1 - y], -1) + 0.01
        y = ops.maximum(y, 1e-20)
        y = ops.stop_gradient(y) ** TEMPERING * ops.log(y)
    else:
        y = y / output.spread
    noise = random.standard_normal(tuple(y.shape), np.float32)
    return ops.sum(y * ops.convert_to_tensor(noise)) / math.sqrt(noise[0].size)


def _finite(gradient: Any) -> np.ndarray:
    values = as_array(gradient)
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)


Objective = Callable[[Apply, list[Any]], Any]


def _with_tensorflow(objective: Objective, tensors: list[Any]) -> tuple[Any, Any]:
    """The gradients at each tensor that `objective` has watched, and at `tensors`."""
    import tensorflow as tf

    watched: list[Any] = []

    def watch(tensor: Any) -> Any:
        tape.watch(tensor)
        watched.append(tensor)
        return tensor

    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(tensors)
        value = objective(watch, tensors)
    with internals.only_needed_gradients():
        found = tape.gradient(value, (watched, tensors), unconnected_gradients="zero")
    first, second = ([tf.convert_to_tensor(x) for x in part] for part in found)
    return first, second


def _with_jax(objective: Objective, tensors: list[Any]) -> tuple[Any, Any]:
    import jax

    zeros = []

    def note(tensor: Any) -> Any:
        zeros.append(ops.zeros_like(tensor))
        return tensor

    def nudged(nudges: list[Any], tensors: list[Any]) -> Any:
        waiting = iter(nudges)
        return objective(lambda tensor: tensor + next(waiting), tensors)

    objective(note, tensors)
    return tuple(jax.grad(nudged, (0, 1))(zeros, tensors))


def _with_torch(objective: Objective, tensors: list[Any]) -> tuple[Any, Any]:
    import torch

    nudges: list[Any] = []

    def watch(tensor: Any) -> Any:
        nudges.append(torch.zeros_like(tensor, requires_grad=True))
        return tensor + nudges[-1]

    with torch.enable_grad():
        tensors = [x.detach().requires_grad_() for x in tensors]
        value = objective(watch, tensors)
        wanted = [*nudges, *tensors]
        if wanted and value.requires_grad:
            found = torch.autograd.grad(value, wanted, materialize_grads=True)
        else:
            found = tuple(map(torch.zeros_like, wanted))
    return found[: len(nudges)], found[len(nudges) :]


_DIFFERENTIATE = {"tensorflow": _with_tensorflow, "jax": _with_jax, "torch": _with_torch}
