"""The public callbacks. Each checks its arguments, and names the methods for the driver."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from keras_l0.model import internals
from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns, schedules
from keras_l0.pruning.cutting import Cutter, check_method
from keras_l0.pruning.schedules import Follower, target_for
from keras_l0.training import losses
from keras_l0.training.driver import Driver
from keras_l0.training.methods import Method, penalty
from keras_l0.training.methods.aids import LightDropout, LogitDecay
from keras_l0.training.methods.gradual import Gradual
from keras_l0.training.run import Clock, Run


class Pruning(Driver):
    """Prunes by magnitude during `fit`, and then fine-tunes under the mask.

    By default it prunes gradually over the first three quarters of the `fit`. It logs the ratio
    reached as `"compression"`. The masks stay on the model afterwards.

    Args:
        compression: Trainable parameters over the non-zero ones to leave.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        schedule: A TF-MOT schedule, or a function from the step to a sparsity, instead.
        method: `"global"`, `"layerwise"` or `"random"`.
        begin_epoch: The epoch, counted from 0, at whose start pruning begins.
        end_epoch: The epoch at whose start it arrives. Equal to `begin_epoch` for one cut.
        layers: Layers, names or a predicate. By default, all that are not frozen.
        keep_l0: Whether the l0 term of an `L0L2` penalty stays on after the last cut.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(64, 10))
    >>> history = model.fit(x, x, epochs=4, verbose=0, callbacks=[Pruning(compression=5)])
    >>> history.history["compression"][-1]
    5.0
    """

    def __init__(
        self,
        *,
        compression: float | None = None,
        sparsity: float | None = None,
        schedule: Callable[[int], Any] | None = None,
        method: str = "global",
        begin_epoch: float = 0,
        end_epoch: float | None = None,
        layers: Layers = None,
        keep_l0: bool = False,
        pattern: str | None = None,
    ) -> None:
        super().__init__()
        self._pattern = patterns.parse(pattern)
        self._target = schedules.target_or_schedule(self._pattern, compression, sparsity, schedule)
        check_method(method)
        if schedule is not None and (begin_epoch or end_epoch is not None):
            raise ValueError("A `schedule` has its own steps: drop `begin_epoch` and `end_epoch`.")
        end = begin_epoch if end_epoch is None else end_epoch
        if not (all(isinstance(x, Real) for x in (begin_epoch, end)) and 0 <= begin_epoch <= end):
            raise ValueError(
                "Expected 0 <= begin_epoch <= end_epoch. "
                f"Received: begin_epoch={begin_epoch!r}, end_epoch={end_epoch!r}."
            )
        self.schedule: Callable[[int], Any] | None = schedule
        self.method: str = method
        self.begin_epoch: float = begin_epoch
        self.end_epoch: float | None = end_epoch
        self.layers: Layers = layers
        self.keep_l0: bool = keep_l0

    def _plan(self, clock: Clock) -> tuple[Run, list[Method]]:
        epochs = clock.epochs
        if self.begin_epoch >= epochs:
            raise ValueError(
                f"begin_epoch={self.begin_epoch} is past the last epoch of this `fit`, which is "
                f"{epochs - 1}: it counts epochs from 0, not steps. Pass a smaller one, or "
                "more `epochs` to fine-tune in; `keras_l0.prune` cuts with no training."
            )
        if self.schedule is not None and clock.steps:
            begin, total = Follower(self.schedule).begin_step, epochs * clock.steps
            if begin >= total:
                raise ValueError(
                    f"The schedule begins at step {begin}, and this `fit` has only {total} steps. "
                    "Lower its `begin_step` or train for longer."
                )
        cutter = Cutter(self.model, self.method, self.layers, pattern=self._pattern)
        if self._target:
            cutter.check(self._target)
        ramp = Gradual(self._target, self.schedule, self.begin_epoch, self.end_epoch, self.keep_l0)
        return Run(lambda: self.model, clock, cutter, self._target), [ramp]


class AutoPruning(Driver):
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

    def _plan(self, clock: Clock) -> tuple[Run, list[Method]]:
        model = self.model
        if internals.is_keras_2(model):
            raise TypeError("`AutoPruning` needs a Keras 3 model. On tf_keras, use `Pruning`.")
        losses.require_reduced(model)
        cutter = Cutter(model, layers=self.layers, pattern=self._pattern, reclaim=True)
        cutter.check(self._target)
        steered = penalty.Penalty(verbose=bool(self.params.get("verbose")))
        methods = [penalty.rate(model), steered, LightDropout(), LogitDecay()]
        return Run(lambda: self.model, clock, cutter, self._target), methods
