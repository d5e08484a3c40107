"""The published scheme: train under a penalty, cut by magnitude, and fine-tune.

The paper gives no optimizer or schedule. Here it is Adam, with a cosine decay over the last fifth
of the epochs. Fine-tuning takes that fifth and keeps the penalty, unless a `Tuning` says otherwise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import keras
import numpy as np

import keras_l0
from examples import recipes
from examples.augmentation import Augmented
from examples.datasets import Data
from examples.lenets import LeNet
from examples.runner import Run, Runner

L2 = 1e-4
"""The l2 in the authors' code."""


class Penalty(Protocol):
    """Prints as its strengths."""

    def attach(self, model: keras.Model) -> None: ...


@dataclass(frozen=True)
class Norm:
    """One set of strengths, normalized by each layer's size."""

    l0: float
    l2: float
    beta: float = 5

    def attach(self, model: keras.Model) -> None:
        keras_l0.regularize(model, keras_l0.L0L2(self.l0, self.l2, self.beta), normalize=True)

    def scaled(self, factor: float) -> "Norm":
        return replace(self, l0=self.l0 * factor)

    def __str__(self) -> str:
        return f"l0 {self.l0:.3g}, l2 {self.l2:.3g}, beta {self.beta:g}"


@dataclass(frozen=True)
class Sep:
    """An l0 for each layer, or if there are fewer of them, for each run of adjacent layers."""

    l0: tuple[float, ...]
    l2: float
    beta: float = 5

    def attach(self, model: keras.Model) -> None:
        names = [layer.name for layer in model.layers if hasattr(layer, "kernel")]
        for run, l0 in zip(np.array_split(names, len(self.l0)), self.l0, strict=True):
            keras_l0.regularize(model, keras_l0.L0L2(l0, self.l2, self.beta), layers=run.tolist())

    def scaled(self, factor: float) -> "Sep":
        return replace(self, l0=tuple(x * factor for x in self.l0))

    def __str__(self) -> str:
        return f"l0 {' '.join(f'{x:.3g}' for x in self.l0)}, l2 {self.l2:.3g}, beta {self.beta:g}"


@dataclass(frozen=True)
class Plain:
    """Any regularizer, alike on every kernel."""

    regularizer: keras.Regularizer

    def attach(self, model: keras.Model) -> None:
        keras_l0.regularize(model, self.regularizer)

    def __str__(self) -> str:
        return ", ".join(f"{name} {x:.3g}" for name, x in self.regularizer.get_config().items())


@dataclass(frozen=True)
class Tuning:
    """What follows the cut."""

    rate: float | None = None
    """Its learning rate, if that changes."""
    penalty: Penalty | None = None
    """Its penalty, if that changes."""
    sooner: float = 0
    """The share of all epochs by which the cut precedes the decay of the learning rate."""

    def __str__(self) -> str:
        changes = [
            self.sooner and f"cut {self.sooner:.0%} sooner",
            self.rate and f"then rate {self.rate:g}",
            self.penalty and f"then {self.penalty}",
        ]
        return "".join(f", {change}" for change in changes if change)


@dataclass(frozen=True)
class Scheme:
    """One network on one data set. Every stage is saved, and resumes from its last epoch."""

    runner: Runner
    name: str
    build: Callable[[], keras.Model]
    data: Data
    epochs: int
    batch_size: int
    augment: bool
    rate: float = recipes.RATE
    tuning: Tuning = Tuning()

    @classmethod
    def for_lenet(cls, runner: Runner, net: LeNet) -> "Scheme":
        data, epochs = net.data(runner), net.epochs(runner)
        return cls(runner, net.name, net.build, data, epochs, recipes.BATCH_SIZE, augment=False)

    @classmethod
    def for_cifar(cls, runner: Runner, name: str, network: Callable[..., keras.Model]) -> "Scheme":
        data, setting = runner.data, runner.setting
        build = partial(network, data.x.shape[1:], int(data.y.max()) + 1, setting.width)
        return cls(runner, name, build, data, setting.epochs, 128, augment=True)

    @property
    def tuning_epochs(self) -> int:
        return max(round(self.epochs / 5), 1)

    @property
    def early_epochs(self) -> int:
        """Those of fine-tuning before the decay."""
        return round(self.tuning.sooner * self.epochs)

    def fit_arguments(self, seed: int) -> dict[str, Any]:
        if self.augment:
            return {"x": Augmented(self.data, self.batch_size, seed), "verbose": 0}
        return {"x": self.data.x, "y": self.data.y, "batch_size": self.batch_size, "verbose": 0}

    def compiled(self, model: keras.Model, hold: int = 0, decay: int = 0) -> keras.Model:
        """With a new optimizer, whose rate holds and then decays for so many epochs."""
        rate: Any = self.rate
        steps = math.ceil(len(self.data.x) / self.batch_size)
        if decay:
            holding = {"warmup_target": rate, "warmup_steps": hold * steps} if hold else {}
            rate = keras.optimizers.schedules.CosineDecay(rate, decay * steps, **holding)
        if self.runner.tiny:  # Tracing would take longer than training.
            return recipes.compiled(model, rate, run_eagerly=True)
        return recipes.compiled(model, rate, steps_per_execution=1 if self.augment else 50)

    def stage(
        self, label: str, seed: int, start: Callable[[], keras.Model], hold: int, decay: int
    ) -> keras.Model:
        """The model from `start`, trained on for `hold + decay` epochs."""
        epochs = hold + decay

        def train(backup: Any) -> keras.Model:
            model = self.compiled(start(), hold, decay)
            model.fit(**self.fit_arguments(seed), epochs=epochs, callbacks=[backup])
            return model

        steps = f"rate {self.rate:g}, batch {self.batch_size}, {epochs} epochs"
        return self.runner.model(f"{self.name}, {label}, {steps}", seed, train)

    def trained(self, penalty: Penalty, seed: int, to_the_end: bool = True) -> keras.Model:
        """Trained from random weights under a penalty, to the end or up to fine-tuning."""

        def start() -> keras.Model:
            model = self.build()
            penalty.attach(model)
            return model

        hold = self.epochs - self.tuning_epochs
        if to_the_end:
            return self.stage(str(penalty), seed, start, hold, self.tuning_epochs)
        return self.stage(f"{penalty}, to be cut", seed, start, hold - self.early_epochs, 0)

    def dense(self, l2: float, seed: int) -> Run:
        """The yardstick: as many epochs, with ordinary weight decay."""
        return recipes.score(self.trained(Plain(keras.regularizers.L2(l2)), seed), self.data)

    def pruned(self, penalty: Penalty, ratio: float, seed: int) -> Run:
        """The whole scheme, with global pruning. Fine-tuning is faster without the dead units."""

        def start() -> keras.Model:
            model = self.trained(penalty, seed, to_the_end=False)
            keras_l0.prune(model, compression=ratio)
            small = keras_l0.shrink(model)
            keras_l0.keep_pruned(small)
            if self.tuning.penalty:
                self.tuning.penalty.attach(small)
            return small

        after = replace(self, rate=self.tuning.rate or self.rate)
        label = f"{penalty}, rate {self.rate:g}, {ratio:g}x{self.tuning}"
        model = after.stage(label, seed, start, self.early_epochs, self.tuning_epochs)
        return recipes.score(model, self.data, baseline=self.build())

    def compressed(self, ratio: float, seed: int) -> Run:
        """`compress` with its defaults, in as many epochs."""
        model = self.compiled(self.build())

        def train(backup: Any) -> keras.Model:
            options = self.fit_arguments(seed)
            options["callbacks"] = [backup]
            return keras_l0.compress(model, compression=ratio, epochs=self.epochs, **options)

        small = self.runner.model(f"{self.name}, compress, {ratio:g}x", seed, train)
        return recipes.score(small, self.data, baseline=model)

    def curve(
        self, model: keras.Model, ratios: tuple[float, ...], seed: int, **options: Any
    ) -> Run:
        """The error after a cut to each ratio, by keys such as `"8x"`."""
        x, y = self.data.x_test, self.data.y_test
        options |= {"batch_size": 500, "seed": seed, "verbose": False}
        points = keras_l0.compression_curve(model, x, y, ratios=ratios, **options).points
        return {f"{point.ratio:g}x": 100 * (1 - point.metrics["accuracy"]) for point in points}


@dataclass(frozen=True)
class Trial:
    """A penalty, and how to train under it. `length` multiplies the network's epochs."""

    penalty: Penalty
    rate: float = recipes.RATE
    batch_size: int = recipes.BATCH_SIZE
    tuning: Tuning = Tuning()
    length: int = 1

    def applied(self, scheme: Scheme) -> Scheme:
        return replace(
            scheme,
            rate=self.rate,
            batch_size=self.batch_size,
            tuning=self.tuning,
            epochs=scheme.epochs * (1 if scheme.runner.tiny else self.length),
        )

    def __str__(self) -> str:
        length = f", {self.length} times as long" if self.length > 1 else ""
        return f"{self.penalty}, rate {self.rate:g}, batch {self.batch_size}{length}{self.tuning}"
