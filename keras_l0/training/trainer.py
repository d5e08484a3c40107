"""The trainer: a model of our own that trains a student, and adds what the recipes ask for."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import keras
from keras import ops

from keras_l0 import regularizers
from keras_l0.model import internals
from keras_l0.training import distillation, dropout, logits, losses, patches
from keras_l0.training.steered_penalty import SteeredPenalty


@dataclass(frozen=True)
class Recipe:
    """What one way of pruning adds to a training step. A factor is read anew in every step."""

    penalties: Sequence[SteeredPenalty] = ()
    dropout_layers: Sequence[Any] = ()
    decays_logits: bool = False
    teacher: keras.Model | None = None
    doubts_teacher: bool = False
    rate_factor: Callable[[], Any] | None = None
    l0_factor: Callable[[], Any] | None = None
    after_step: Callable[[dict[str, Any]], dict[str, float]] = lambda logs: {}


_BY_FIT: "weakref.WeakValueDictionary[int, Trainer]" = weakref.WeakValueDictionary()


class Trainer:
    """Trains a student by some recipes, and leaves its class and methods as they are.

    Attributes:
        model: A `keras.Model` whose class derives from the student's and whose attributes are the
            student's. So the student's own `train_step` and `compute_loss` run, and what they or
            a callback write is seen on both.
        runs_fit: Whether `model.fit` is what runs, and not the student's.
    """

    compiled_step: Callable[..., Any]

    def __init__(self, student: Any, *recipes: Recipe, runs_fit: bool = False) -> None:
        self.student, self.runs_fit = student, runs_fit
        self.recipes: list[Recipe] = []
        self.batch: Any = None
        self._fit_params: Any = None
        cls = type(type(student).__name__, (_Training, type(student)), {"l0_trainer": self})
        self.model = internals.view(student, cls)
        if recipes:
            self.add(*recipes)

    def shared_with(self, callback: Any) -> "Trainer":
        """The first trainer that was offered to this callback's `fit`, known by its `params`."""
        self._fit_params = callback.params  # Their `id` stays taken while the trainer lives.
        return _BY_FIT.setdefault(id(callback.params), self)

    def add(self, *recipes: Recipe) -> None:
        """Call it between epochs: within one, JAX takes the variables' values away."""
        self.recipes.extend(recipes)
        self.model.make_train_function(force=True)

    def move_to(self, student: Any) -> None:
        """Goes on with another student of the same class, between two epochs of `model.fit`."""
        student.history = self.student.history
        internals.build_compiled(student, self.batch)
        internals.repoint(self.model, student)
        self.student, self.recipes = student, []

    def first(self, name: str) -> Any:
        """A setting of the first recipe that has it."""
        return next(filter(None, (getattr(recipe, name) for recipe in self.recipes)), None)

    def step(self, *args: Any) -> Any:
        """Takes the place of Keras's `train_function`."""
        # Out here and not in `train_step`, where the replicas of a strategy would take turns.
        with ExitStack() as stack:
            for recipe in self.recipes:
                for penalty in recipe.penalties:
                    stack.enter_context(patches.regularizer(penalty.variable, penalty))
                for layer in recipe.dropout_layers:
                    stack.enter_context(patches.activation(layer, dropout.dropping_relu))
            result = self.compiled_step(*args)
        # In the step's own logs, so that every callback sees them wherever it is listed.
        logs, extra = result[0] if isinstance(result, tuple) else result, dict[str, float]()
        for recipe in self.recipes:
            for name, value in recipe.after_step(logs).items():
                extra[name] = max(value, extra.get(name, value))
        if not internals.is_keras_2(self.student):
            logs.update(extra)
        return result


class _Training:
    """What `Trainer.model` overrides of the student's class."""

    l0_trainer: Trainer

    @property
    def train_function(self) -> Callable[..., Any]:
        return self.l0_trainer.step

    @train_function.setter
    def train_function(self, step: Callable[..., Any]) -> None:
        self.l0_trainer.compiled_step = step  # Kept from the student, whose step has no recipes.

    def make_train_function(self, *args: Any, **kwargs: Any) -> Any:
        make, mesh = super().make_train_function, keras.distribution.distribution()  # type: ignore[misc]
        if mesh is None or self.l0_trainer.student.steps_per_execution == 1:
            return make(*args, **kwargs)
        # Keras would pin the step's layout inside a loop, where JAX then cannot read our masks.
        keras.distribution.set_distribution(None)
        try:
            return make(*args, **kwargs)
        finally:
            keras.distribution.set_distribution(mesh)

    def train_step(self, *args: Any) -> Any:
        trainer, step = self.l0_trainer, super().train_step  # type: ignore[misc]
        if trainer.runs_fit:
            trainer.batch = keras.tree.map_structure(_spec, args[-1])
        with regularizers.l0_scaled(trainer.first("l0_factor")):
            if (factor := trainer.first("rate_factor")) is None:
                return step(*args)
            return _at_scaled_rate(step, trainer.student.optimizer, factor(), *args)

    def test_step(self, *args: Any) -> Any:
        return self.l0_trainer.student.test_step(*args)

    def compute_loss(self, *args: Any, **kwargs: Any) -> Any:
        trainer = self.l0_trainer
        student, teacher = trainer.student, trainer.first("teacher")
        share = 1 if teacher is None else 1 - distillation.TEACHER_WEIGHT
        total = internals.with_label_share(student, share).compute_loss(*args, **kwargs)
        decays = trainer.first("decays_logits")
        outputs = losses.outputs(student, args, kwargs) if teacher or decays else []
        terms = [logits.decay(output) for output in outputs if decays and output.is_classifier]
        if teacher:
            terms += distillation.terms(outputs, student, teacher, trainer.first("doubts_teacher"))
        return sum((ops.cast(term, total.dtype) for term in terms), total)


def _spec(tensor: Any) -> Any:
    if not hasattr(tensor, "dtype"):
        return tensor
    return keras.KerasTensor(tuple(tensor.shape), keras.backend.standardize_dtype(tensor.dtype))


def _at_scaled_rate(step: Callable[..., Any], optimizer: Any, factor: Any, *args: Any) -> Any:
    """Runs a step with each learning rate multiplied, and leaves the rates as they were."""
    rates = [internals.given_rate(leaf) for leaf in internals.leaf_optimizers(optimizer)]
    if keras.backend.backend() == "jax":  # The variables' values travel in the step's state.
        (*weights, slots, metrics), data = args
        scales = [any(slot is rate for rate in rates) for slot in optimizer.variables]
        scaled = [x * factor if scale else x for x, scale in zip(slots, scales, strict=True)]
        logs, (*weights, new, metrics) = step((*weights, scaled, metrics), data)
        new = [was if s else now for was, now, s in zip(slots, new, scales, strict=True)]
        return logs, (*weights, new, metrics)
    with ExitStack() as stack:
        for rate in rates:
            stack.callback(rate.assign, before := ops.convert_to_tensor(rate) * 1)
            rate.assign(before * ops.cast(factor, rate.dtype))
        return step(*args)
