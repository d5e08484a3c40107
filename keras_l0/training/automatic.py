"""The `AutoPruning` callback: Keras glue around `steering`."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model import internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns, trimming
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target, target_for
from keras_l0.pruning.scores import scaled_magnitude
from keras_l0.training import dropout, losses, steering
from keras_l0.training.base import Logs, PruningCallback
from keras_l0.training.steered_penalty import SteeredPenalty
from keras_l0.training.trainer import Recipe

_LIKE_ADAM = tuple(getattr(keras.optimizers, x) for x in ("Adam", "Adamax", "Nadam", "RMSprop"))


class AutoPruning(PruningCallback):
    """Reaches a ratio within one `fit`, with no strengths to tune.

    It applies the l2 + l0 penalty, steers it so that the live weights arrive at the budget, cuts
    at 80% of the steps, and fine-tunes. A classifier's logits get a small penalty too, and if it
    has no dropout or BatchNormalization, its ReLU `Dense` layers get 5% dropout. If you have no
    learning-rate schedule, it anneals the rate over the second half, and for Adam and its kin
    raises it up to threefold as the network thins. It logs `"compression"` and the steered strength
    `"l0"`; the logged loss does not include its penalties. Only the masks stay on the model.

    Args:
        compression: Trainable parameters over the non-zero ones to leave.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        layers: Layers, names or a predicate. By default, all that are not frozen.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(64, 10))
    >>> _ = model.fit(x, x, epochs=4, verbose=0, callbacks=[AutoPruning(compression=5)])
    >>> keras_l0.report(model).compression
    5.0
    """

    def __init__(
        self,
        *,
        compression: float | None = None,
        sparsity: float | None = None,
        layers: Layers = None,
        pattern: str | None = None,
    ) -> None:
        super().__init__()
        self._pattern = patterns.parse(pattern)
        self._target = target_for(self._pattern, compression, sparsity)
        self.layers = layers

    def _begin(self) -> None:
        model = self.model
        if internals.is_keras_2(model):
            raise TypeError("`AutoPruning` needs a Keras 3 model. On tf_keras, use `Pruning`.")
        losses.require_reduced(model)
        self._cutter = Cutter(model, layers=self.layers, pattern=self._pattern, reclaim=True)
        self._cutter.check(self._target)
        anneals = not internals.has_rate_schedule(model.optimizer)
        self._run = steering.Run(self._cutter.size, self._rates() if anneals else [], anneals)
        self._epoch_logs: Logs = None

    def _start(self, epoch: int) -> Recipe:
        run, kernels = self._run, self._cutter.kernels
        if run.origin is None:
            # With `initial_epoch` and no zeros, this is a first run and not a resumed one.
            run.origin = 0 if self._has_zeros() else epoch
            if self._length() < steering.FEW_STEPS and self.params.get("verbose"):
                print(
                    f"Note: {self._length():.0f} training steps are few for pruning, and may cost "
                    "accuracy. More epochs or smaller batches help, up to a few thousand steps."
                )
        self._cutter.attach(self._target)
        self._penalties = [SteeredPenalty(kernel.variable) for kernel in kernels]
        self._factor = DeviceValue(np.float32(1), kernels[0].variable)
        if run.floors:
            self._set_strengths(self._scales())
        if run.updated is not None:
            self._set_rate_factor(run.updated)
        return Recipe(
            penalties=self._penalties,
            dropout_layers=dropout.suited(self.model, (kernel.layer for kernel in kernels)),
            decays_logits=type(self.model).compute_loss is keras.Model.compute_loss,
            rate_factor=self._factor.get if run.anneals else None,
        )

    def _advance(self, position: float, step: int, last: bool) -> None:
        run, origin = self._run, self._run.origin or 0
        progress = (position - origin) / (self._clock.epochs - origin)
        cut = not run.is_cut and (last or progress >= steering.CUT)
        due = run.updated is None or progress - run.updated >= 1 / steering.UPDATES - 1e-9
        if not (cut or due):
            return
        with self._editing():
            self._set_rate_factor(progress)
            if cut:
                self._cut(self._scores(scales := self._scales()))
                self._set_strengths(scales)
            elif not run.is_cut and progress >= steering.WARM_UP:
                self._steer(progress)
        run.updated, run.loss, run.steps = progress, 0.0, 0

    def _cut(self, scores: Iterable[np.ndarray]) -> None:
        self._cutter.cut(self._target, scores)
        self._run.is_cut = True

    def _steer(self, progress: float) -> None:
        size, most, scales = self._run.size, self._most(), self._scales()
        # Dead units give their biases back, so the kernels' share is not yet known to be small.
        budget = max(self._cutter.room(self._target), min(most, size) // 2, 1)
        keep = steering.allowed(size, most, progress, self._length())
        live = trimming.trim(
            self._cutter, self._scores(scales), keep, min(most, size), steering.DEAD, steering.LIVE
        )
        self._run.steer(live, budget, progress)
        self._set_strengths(scales)

    def _length(self) -> float:
        """The steps of the whole run, if they are known yet."""
        return (self._clock.epochs - (self._run.origin or 0)) * (self._clock.steps or math.inf)

    def _most(self) -> int:
        """The most kernel entries that the target could leave."""
        return self._cutter.limit(self._target).most

    def _kernels(self) -> Iterator[np.ndarray]:
        return (weights.read(kernel.variable) for kernel in self._cutter.kernels)

    def _scales(self) -> list[float]:
        return self._run.floored(list(map(steering.kernel_scale, self._kernels())))

    def _scores(self, scales: list[float]) -> Iterator[np.ndarray]:
        return map(scaled_magnitude, self._kernels(), scales)

    def _set_strengths(self, scales: list[float]) -> None:
        for penalty, scale in zip(self._penalties, scales, strict=True):
            l0, l2, beta = steering.strengths(self._run.l0, scale)
            penalty.strengths.set([0 if self._run.is_cut else l0, l2, beta])

    def _rates(self) -> list[float]:
        leaves = internals.leaf_optimizers(self.model.optimizer)
        return [float(np.asarray(leaf.learning_rate)) for leaf in leaves]

    def _set_rate_factor(self, progress: float) -> None:
        run = self._run
        # A rate that moves is under a schedule of the user's, whatever callback drives it.
        run.anneals = run.anneals and run.rates == self._rates()
        self._factor.set(run.rate_factor(self._most(), progress, self._is_like_adam()))

    def _is_like_adam(self) -> bool:
        leaves = internals.leaf_optimizers(self.model.optimizer)
        return all(isinstance(leaf, _LIKE_ADAM) for leaf in leaves)

    def _goal(self) -> Target:
        return self._target

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        if self._epoch_logs is not None and not self._run.knows_schedule:
            # Keras's schedulers log the rate even while they hold it still.
            self._run.anneals &= "learning_rate" not in self._epoch_logs
            self._run.knows_schedule = True
        self._run.logged = (0.0, 0)
        super().on_epoch_begin(epoch, logs)

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        super().on_epoch_end(epoch, logs)
        self._epoch_logs = logs  # Callbacks that are listed later still write to it.

    def _after_step(self, logs: dict[str, Any]) -> dict[str, float]:
        extra, run = super()._after_step(logs), self._run
        if "loss" not in logs or not any(penalty.used for penalty in self._penalties):
            warnings.warn(
                'This model\'s `train_step` does not add `self.losses` or does not log "loss", '
                "so `AutoPruning` cannot apply its penalty and prunes by magnitude alone.",
                stacklevel=1,
            )
        elif not run.is_cut:
            run.record(float(logs["loss"]), self._clock.batches)
        return extra | {"l0": 0.0 if run.is_cut else run.l0}
