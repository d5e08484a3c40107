"""The `AutoPruning` callback: Keras glue around `steering`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import keras
import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model import internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import selection, trimming
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target
from keras_l0.pruning.scores import scaled_magnitude
from keras_l0.training import dropout, logits, losses, steering
from keras_l0.training.base import Logs, PruningCallback
from keras_l0.training.steered_penalty import SteeredPenalty

_SCHEDULERS = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)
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
    ) -> None:
        super().__init__()
        self._target = Target(compression, sparsity)
        self.layers = layers

    def _begin(self) -> None:
        if internals.is_keras_2(self.model):
            raise TypeError("`AutoPruning` needs a Keras 3 model. On tf_keras, use `Pruning`.")
        losses.require_reduced(self.model)
        self._cutter = Cutter(self.model, layers=self.layers, reclaim=True)
        self._cutter.check(self._target)
        self._size = self._cutter.size
        self._controller = steering.Controller()
        self._floors: list[float] | None = None
        self._origin: int | None = None
        self._l0, self._is_cut = 0.0, False
        siblings = getattr(internals.caller("CallbackList"), "callbacks", [])
        self._anneals = not internals.has_rate_schedule(self.model.optimizer) and not any(
            isinstance(callback, _SCHEDULERS) for callback in siblings
        )

    def _start(self, epoch: int) -> None:
        kernels = self._cutter.kernels
        if self._origin is None:
            # With `initial_epoch` and no zeros, this is a first run and not a resumed one.
            self._origin = 0 if self._has_zeros() else epoch
            self._updated: float | None = None
            if self._length() < steering.FEW_STEPS and self.params.get("verbose"):
                print(
                    f"Note: {self._length():.0f} training steps are few for pruning, and may cost "
                    "accuracy. More epochs or smaller batches help, up to a few thousand steps."
                )
            self._loss, self._loss_steps = 0.0, 0
        self._cutter.attach(self._target)
        self._penalties = [SteeredPenalty(kernel.variable) for kernel in kernels]
        self._hidden = dropout.suited(self.model, (kernel.layer for kernel in kernels))
        self._factor = DeviceValue(np.float32(1), kernels[0].variable)
        self._optimizers = internals.leaf_optimizers(self.model.optimizer)
        self._rates = self._read_rates()
        if self._floors:
            self._set_strengths(self._scales())

    def _advance(self, position: float, step: int, last: bool) -> None:
        origin = self._origin or 0
        progress = (position - origin) / (self._epochs - origin)
        cut = not self._is_cut and (last or progress >= steering.CUT)
        due = self._updated is None or progress - self._updated >= 1 / steering.UPDATES - 1e-9
        if not (cut or due):
            return
        with self._editing():
            # A rate that moves is under a schedule of the user's, whatever callback drives it.
            self._anneals = self._anneals and self._rates == self._read_rates()
            self._factor.set(self._rate_factor(progress) if self._anneals else 1)
            if cut:
                scales = self._scales()
                self._cutter.cut(self._target, self._scores(scales))
                self._is_cut = True
                self._set_strengths(scales)
            elif not self._is_cut and progress >= steering.WARM_UP:
                self._steer(progress)
        self._updated, self._loss, self._loss_steps = progress, 0.0, 0

    def _length(self) -> float:
        """The steps of the whole run, if they are known yet."""
        return (self._epochs - (self._origin or 0)) * (self._steps or math.inf)

    def _most(self) -> int:
        """The most kernel entries that the target could leave."""
        if self._target.compression is None:
            return selection.kept_at(self._target.sparsity or 0, self._size)
        return self._cutter.limit(self._target).most

    def _rate_factor(self, progress: float) -> float:
        factor = steering.annealing(progress)
        if all(isinstance(leaf, _LIKE_ADAM) for leaf in self._optimizers):
            factor *= steering.boost(self._size, max(self._most(), 1), progress)
        return factor

    def _steer(self, progress: float) -> None:
        budget = most = self._most()
        if self._target.compression is not None:
            budget = self._cutter.room(self._target)
        # Dead units give their biases back, so the kernels' share is not yet known to be small.
        budget = max(budget, min(most, self._size) // 2, 1)
        scales = self._scales()
        keep = max(steering.allowed(self._size, most, progress, self._length()), len(scales))
        live = trimming.trim(
            self._cutter,
            self._scores(scales),
            keep,
            min(most, self._size),
            steering.DEAD,
            steering.LIVE,
        )
        if self._loss_steps and math.isfinite(self._loss):
            wanted = steering.wanted_live(self._size, budget, progress)
            loss, share = self._loss / self._loss_steps, progress - (self._updated or 0)
            self._l0 = self._controller.update(live, wanted, loss, self._loss_steps, share)
        self._set_strengths(scales)

    def _scores(self, scales: list[float]) -> Iterator[np.ndarray]:
        return map(
            scaled_magnitude, (weights.read(k.variable) for k in self._cutter.kernels), scales
        )

    def _scales(self) -> list[float]:
        """Each kernel's scale, never below its first: a shrinking scale would feed on itself."""
        scales = [steering.kernel_scale(weights.read(k.variable)) for k in self._cutter.kernels]
        self._floors = self._floors or scales
        scales = [max(pair) for pair in zip(scales, self._floors, strict=True)]
        return [scale if scale > 0 else 1.0 for scale in scales]

    def _set_strengths(self, scales: list[float]) -> None:
        for penalty, scale in zip(self._penalties, scales, strict=True):
            l0, l2, beta = steering.strengths(self._l0, scale)
            penalty.strengths.set([0 if self._is_cut else l0, l2, beta])

    def _read_rates(self) -> list[float]:
        return (
            [float(np.asarray(leaf.learning_rate)) for leaf in self._optimizers]
            if self._anneals
            else []
        )

    def _goal(self) -> Target:
        return self._target

    @contextmanager
    def _during_step(self) -> Iterator[None]:
        with ExitStack() as stack:
            for kernel, penalty in zip(self._cutter.kernels, self._penalties, strict=True):
                stack.callback(setattr, kernel.variable, "regularizer", kernel.variable.regularizer)
                kernel.variable.regularizer = penalty
            for layer in self._hidden:
                stack.enter_context(internals.replaced(layer, "activation", dropout.dropping_relu))
            loss = logits.decaying_loss(self._fitted)
            stack.enter_context(internals.replaced(self._fitted, "compute_loss", loss))
            for optimizer in self._optimizers:
                stack.enter_context(internals.scaled_rate(optimizer, self._factor.get))
            yield

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        super().on_epoch_begin(epoch, logs)
        self._loss_so_far, self._batches_so_far = 0.0, 0

    def _after_step(self, logs: dict[str, Any]) -> dict[str, float]:
        if "loss" not in logs or not any(penalty.used for penalty in self._penalties):
            warnings.warn(
                'This model\'s `train_step` does not add `self.losses` or does not log "loss", '
                "so `AutoPruning` cannot apply its penalty and prunes by magnitude alone.",
                stacklevel=1,
            )
        elif not self._is_cut:
            # Keras logs the epoch's running mean; steering needs the mean since its last update.
            total = float(logs["loss"]) * self._batches
            self._loss += total - self._loss_so_far
            self._loss_steps += self._batches - self._batches_so_far
            self._loss_so_far, self._batches_so_far = total, self._batches
        return super()._after_step(logs) | {"l0": 0.0 if self._is_cut else self._l0}
