"""The trainer: a model of our own that trains a student, with what the callbacks add to a step."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
from keras import ops

from keras_l0 import regularizers
from keras_l0._utils.device_values import pinned
from keras_l0.model import internals
from keras_l0.training import distillation, logits, losses, patches

Logs = dict[str, Any]


class Variables:
    """Reads and writes the model's and the optimizer's variables within a step.

    On JAX their values travel in the step's state, and are in `values` by the variable's `id`.
    """

    def __init__(self) -> None:
        self.values: dict[int, Any] = {}

    def read(self, variable: Any) -> Any:
        if id(variable) in self.values:
            return self.values[id(variable)]
        return ops.copy(ops.stop_gradient(ops.convert_to_tensor(variable)))

    def write(self, variable: Any, value: Any) -> None:
        value = ops.cast(value, variable.dtype)
        if id(variable) in self.values:
            self.values[id(variable)] = value
        else:
            variable.assign(value)


@dataclass(frozen=True)
class Additions:
    """What one callback adds to a training step.

    Attributes:
        patches: The attributes to replace during the step: their owners, names and values.
        around: Runs the rest of the step inside the compiled one, and returns its logs.
        logs: What the host adds to them.
    """

    patches: Sequence[tuple[Any, str, Any]] = ()
    decays_logits: bool = False
    teacher: keras.Model | None = None
    doubts_teacher: bool = False
    l0_factor: Callable[[], Any] | None = None
    around: Callable[[Callable[[], Logs], Variables], Logs] | None = None
    logs: Callable[[], dict[str, float]] = dict


_BY_FIT: "weakref.WeakValueDictionary[int, Trainer]" = weakref.WeakValueDictionary()


class Trainer:
    """Trains a student with some additions, and leaves its class and methods as they are.

    Attributes:
        model: A `keras.Model` whose class derives from the student's and whose attributes are the
            student's. So the student's own `train_step` and `compute_loss` run, and what they or
            a callback write is seen on both.
    """

    compiled_step: Callable[..., Any]

    def __init__(self, student: Any, additions: Additions | None = None) -> None:
        self.student = student
        self.additions: list[Additions] = []
        self._counters: list[Callable[[], None]] = []
        self._fit_params: Any = None
        cls = type(type(student).__name__, (_Training, type(student)), {"l0_trainer": self})
        self.model = internals.view(student, cls)
        if additions:
            self.add(additions)

    def shared_with(self, callback: Any) -> "Trainer":
        """The first trainer that was offered to this callback's `fit`, known by its `params`."""
        self._fit_params = callback.params  # Their `id` stays taken while the trainer lives.
        return _BY_FIT.setdefault(id(callback.params), self)

    def add(self, additions: Additions, after_step: Callable[[], None] = lambda: None) -> None:
        """Call it between epochs: within one, JAX takes the variables' values away."""
        self.additions.append(additions)
        self._counters.append(after_step)
        self.model.make_train_function(force=True)

    def first(self, name: str) -> Any:
        """A setting of the first additions that have it."""
        return next(filter(None, (getattr(x, name) for x in self.additions)), None)

    def step(self, *args: Any) -> Any:
        """Takes the place of Keras's `train_function`."""
        if keras.backend.backend() == "jax":
            args = pinned(args[0]), *args[1:]
        # Out here and not in `train_step`, where the replicas of a strategy would take turns.
        with patches.replaced([patch for x in self.additions for patch in x.patches]):
            result = self.compiled_step(*args)
        for count in self._counters:
            count()
        # In the step's own logs, so that every callback sees them wherever it is listed.
        for additions in () if internals.is_keras_2(self.student) else self.additions:
            (result[0] if isinstance(result, tuple) else result).update(additions.logs())
        return result


class _Training:
    """What `Trainer.model` overrides of the student's class."""

    l0_trainer: Trainer

    @property
    def train_function(self) -> Callable[..., Any]:
        return self.l0_trainer.step

    @train_function.setter
    def train_function(self, step: Callable[..., Any]) -> None:
        self.l0_trainer.compiled_step = step  # Kept from the student, whose step is plain.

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
        trainer, plain, variables = self.l0_trainer, super().train_step, Variables()  # type: ignore[misc]

        def run(step: Callable[[], Logs]) -> Logs:
            for around in filter(None, (x.around for x in trainer.additions)):
                step = partial(around, step, variables)
            with regularizers.l0_scaled(trainer.first("l0_factor")):
                return step()

        if keras.backend.backend() != "jax":
            return run(lambda: plain(*args))
        model = trainer.student
        groups = [model.trainable_variables, model.non_trainable_variables]
        groups += [model.optimizer.variables, model.metrics_variables]

        def take(state: Any) -> None:
            for group, values in zip(groups, state, strict=True):
                variables.values.update(zip(map(id, group), values, strict=True))

        def state() -> Any:
            return tuple([variables.read(variable) for variable in group] for group in groups)

        def stateful() -> Logs:
            logs, new = plain(state(), args[1])
            take(new)
            return dict(logs)

        take(args[0])
        return run(stateful), state()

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
