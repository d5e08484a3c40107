"""The recipe's part of the compiled step. All that it remembers stays on the device.

The model's kernels always hold the values that the network runs on, so a checkpoint or a
validation needs nothing of ours. What the latent weights have beyond that is *hidden* here. The
optimizer takes its step as it always does, and that step is then passed on to the latent weights.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0 import regularizers
from keras_l0._utils.device_values import DeviceValue
from keras_l0._utils.fusing import fused
from keras_l0.few_bits import largest_multiple
from keras_l0.model import weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.kernel_rounding import KernelRounding
from keras_l0.training import schedule, thresholding
from keras_l0.training.rate import Rate
from keras_l0.training.trainer import Logs, Variables

_NUMBERS = "start pace count first room threshold l0 l0_sum is_cut".split()
"""The progress is `start + pace * count`. The weights cost `first`, and may cost `room` in the end.
"""


def _penalty_gradient(values: Any, hidden: Any, l0: Any, scale: Any, on_pruned: Any) -> Any:
    """With `beta = 1 / scale`. It is worked out in units of the scale, where nothing overflows."""
    _, slope = regularizers.value_and_gradient((values + hidden) / scale, 1, schedule.L2_SHARE, 1)
    return slope * (l0 / scale) * ops.where(ops.equal(values, 0), on_pruned, 1.0)


def _growth(before: Sequence[Any], after: Sequence[Any]) -> Any:
    return sum(ops.sum(was * (now - was)) for was, now in zip(before, after, strict=True))


def _advanced(
    before: Any, after: Any, hidden: Any, share: Any, pruned_share: Any, kept: Any
) -> Any:
    fall = (before - after) * ops.where(ops.equal(before, 0), pruned_share, share)
    # TensorFlow would add three terms in an order that changes from run to run.
    return (before + hidden - fall) * kept


class _AsRegularizer(keras.regularizers.Regularizer):
    """The oldest Keras that we support takes no plain function as a variable's regularizer."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, kernel: Any) -> Any:
        return self._function(kernel)


class Latents:
    """Make it once the kernels have their masks.

    Args:
        prices: What one weight of each kernel costs.
        rate: None if the user has a schedule.
        narrowing: How many times more parameters the dense model had than this one.
        costs: What to log for each limit, before training and at the goal.
        is_new: Whether the weights began as random ones.
    """

    def __init__(
        self,
        cutter: Cutter,
        prices: Sequence[float],
        grids: KernelRounding | None,
        rate: Rate | None,
        narrowing: float,
        costs: Mapping[str, tuple[int, int]],
        is_new: bool,
    ) -> None:
        self._kernels = kernels = [kernel.variable for kernel in cutter.kernels]
        self._prices, self._rate, self._costs = tuple(prices), rate, costs
        self._owns = [kernel.constraint.own for kernel in kernels]
        self._regularizers = [kernel.regularizer for kernel in kernels]
        self._dense = narrowing * float(np.dot(prices, list(map(weights.size, kernels))))
        allowed = [np.count_nonzero(kernel.constraint.keep) for kernel in kernels]
        self._parameters, self._others = cutter.parameters, cutter.masks.allowed() - sum(allowed)
        rounding = (
            zip(map(largest_multiple, grids.bits), grids.input_axes, strict=True) if grids else ()
        )
        self._select = thresholding.Thresholding(cutter.pattern, self._prices, tuple(rounding))
        self.has_acted, self._is_new = False, is_new

        def held(value: Any, beside: Any = kernels[0]) -> DeviceValue:
            return DeviceValue(np.asarray(value, np.float32), beside)

        scales = [float(thresholding.scale(_read(kernel))) + 1e-20 for kernel in kernels]
        # A scale that shrank under the penalty would strengthen it, and so feed on itself.
        self.numbers = {"scales": held(scales), "floors": held(scales)}
        self.numbers |= {name: held(0) for name in _NUMBERS}
        self.numbers["threshold"].set(thresholding.FIRST)
        self.numbers["first"].set(np.dot(prices, allowed))
        self.hidden = [held(np.zeros(tuple(kernel.shape)), kernel) for kernel in kernels]
        self.steps = [
            held(np.zeros(tuple(kernel.shape)[axes:] if axes else ()))
            for kernel, (_, axes) in zip(kernels, self._select.grids, strict=False)
        ]

    def stored(self) -> dict[str, DeviceValue]:
        """All that a resumed run needs."""
        found = self.numbers | {f"hidden_{i}": x for i, x in enumerate(self.hidden)}
        return found | {f"steps_{i}": x for i, x in enumerate(self.steps)}

    def patches(self) -> list[tuple[Any, str, Any]]:
        """Each kernel gets its penalty, and the user's constraint goes to the latent weights."""
        found: list[tuple[Any, str, Any]] = []
        for index, kernel in enumerate(self._kernels):
            penalty = _AsRegularizer(functools.partial(self._penalty, index))
            found += [(kernel, "regularizer", penalty), (kernel.constraint, "own", None)]
        return found

    def _prunes(self) -> Any:
        first, room, is_cut = (self.numbers[name].get() for name in ("first", "room", "is_cut"))
        return ops.cast(first > room, "float32") * (1 - is_cut)

    def _penalty(self, index: int, kernel: Any) -> Any:
        """It adds its gradient and nothing to the loss's value, which so stays comparable."""
        self.has_acted, values = True, ops.cast(kernel, "float32")
        gradient = fused(
            _penalty_gradient,
            ops.stop_gradient(values),
            self.hidden[index].get(),
            self.numbers["l0"].get() * self._prices[index],
            self.numbers["scales"].get()[index],
            1 + (schedule.PRUNED_PENALTY - 1) * self._prunes(),
        )
        term = ops.sum(values * ops.stop_gradient(gradient))
        term, own = regularizers.as_loss(term - ops.stop_gradient(term)), self._regularizers[index]
        return term if own is None else ops.add(term, own(kernel))

    def around(self, step: Callable[[], Logs], variables: Variables) -> Logs:
        now = {name: number.get() for name, number in self.numbers.items()}
        progress, prunes = now["start"] + now["pace"] * now["count"], self._prunes()
        ahead = ops.maximum(progress + now["pace"], now["is_cut"])
        profile = schedule.NEW if self._is_new else schedule.TRAINED
        left = schedule.left(ahead, profile)
        wanted = ops.minimum(schedule.wanted(now["first"], now["room"], left), now["first"])
        thinning = ops.maximum(self._dense / wanted, 1)
        before = [ops.cast(variables.read(kernel), "float32") for kernel in self._kernels]
        boost = schedule.boost(thinning, profile)
        logs = self._rate.around(step, variables, progress, boost) if self._rate else step()

        # Rounded kernels stand still after the cut: hopping between multiples would add noise.
        share = 1 - now["is_cut"] * bool(self.steps)
        pruned_share = share * (1 + (profile.pruned_update - 1) * prunes)
        after = [ops.cast(variables.read(kernel), "float32") for kernel in self._kernels]
        growth = fused(_growth, before, after) if self._is_new else ops.zeros(())
        kept, latents = 1 - prunes * schedule.decay(progress, now["pace"], growth), []
        for kernel, was, moved, hidden, own in zip(
            self._kernels, before, after, self.hidden, self._owns, strict=True
        ):
            latent = fused(_advanced, was, moved, hidden.get(), share, pruned_share, kept)
            if own is not None:
                latent = kernel.constraint.masked(own(ops.cast(latent, kernel.dtype)))
            latents.append(ops.cast(latent, "float32"))
        given = {"floors": now["floors"], "threshold": now["threshold"], "wanted": wanted}
        given |= {"prunes": prunes, "left": left}
        given |= {"rounds": ahead >= schedule.ROUNDING, "has_settled": ahead >= schedule.SETTLING}
        values, steps, found = fused(self._select, latents, [x.get() for x in self.steps], given)
        for kernel, hidden, latent, value in zip(
            self._kernels, self.hidden, latents, values, strict=True
        ):
            variables.write(kernel, value)
            hidden.assign(latent - ops.cast(ops.cast(value, kernel.dtype), "float32"))
        for held, new in zip(self.steps, steps, strict=True):
            held.assign(new)

        l0 = schedule.strength(_loss_in(logs), wanted, thinning, found["threshold"])
        l0 = ops.where(ops.isfinite(l0), l0, now["l0"]) * (1 - now["is_cut"])
        counts = found.pop("counts")
        found |= {"l0": l0, "l0_sum": now["l0_sum"] + l0, "count": now["count"] + 1}
        for name, value in found.items():
            self.numbers[name].assign(value)
        return logs | self._logs(now | found, counts)

    def _logs(self, now: dict[str, Any], counts: Any) -> Logs:
        """Like the loss, `l0` is the epoch's mean. The costs are estimates."""
        spent = ops.sum(counts * ops.convert_to_tensor(self._prices, "float32"))
        way = ops.maximum(now["first"] - now["room"], 1)
        left = ops.clip((spent - now["room"]) / way, 0, 1) * (1 - now["is_cut"])
        logs = {name: last + left * (first - last) for name, (first, last) in self._costs.items()}
        ratio = self._parameters / ops.maximum(ops.sum(counts) + self._others, 1)
        return logs | {"compression": ratio, "l0": now["l0_sum"] / now["count"]}


def _read(kernel: Any) -> Any:
    return ops.stop_gradient(ops.cast(ops.convert_to_tensor(kernel), "float32"))


def _loss_in(logs: Logs) -> Any:
    """A model's own `train_step` may log its loss in parts, or not at all."""
    parts = [logs["loss"]] if "loss" in logs else [x for name, x in logs.items() if "loss" in name]
    return sum(ops.mean(ops.abs(ops.stop_gradient(_read(x)))) for x in parts) if parts else 1.0
