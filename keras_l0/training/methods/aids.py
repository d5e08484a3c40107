"""What helps a thinning network without pruning it: a teacher, or else dropout and small logits."""

from dataclasses import dataclass

import keras

from keras_l0.training import dropout
from keras_l0.training.methods import Method
from keras_l0.training.run import Logs, Run
from keras_l0.training.trainer import Recipe


@dataclass
class Teaching(Method):
    """A `doubted` teacher gives way to the labels where it is worse than the student."""

    teacher: keras.Model
    doubted: bool = False

    def start(self, run: Run) -> Recipe:
        return Recipe(teacher=self.teacher, doubts_teacher=self.doubted)


class LightDropout(Method):
    """Not with a teacher: that curbs overfitting, so dropout would only cost capacity."""

    def start(self, run: Run) -> Recipe:
        layers = (kernel.layer for kernel in run.cutter.kernels)
        return Recipe(dropout_layers=dropout.suited(run.model, layers))


class LogitDecay(Method):
    def start(self, run: Run) -> Recipe:
        return Recipe(decays_logits=type(run.model).compute_loss is keras.Model.compute_loss)


class NoPenalty(Method):
    """Logs an `"l0"` of 0, so that every run of `compress` has the same keys."""

    def after_step(self, run: Run, logs: Logs) -> dict[str, float]:
        return {"l0": 0.0}
