"""The steps of one `compress`: narrow, train, finish."""

import warnings
from collections.abc import Callable
from typing import Any

import keras

from keras_l0.budget.for_training import Aim, TrainingBudget
from keras_l0.budget.planner import Planner, warn_of_no_need
from keras_l0.export import held_limits
from keras_l0.export.budget import Budget
from keras_l0.model import compiling, copying, internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import held_zeros
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.kernel_rounding import KernelRounding, bits_in
from keras_l0.pruning.patterns import SINGLE, Pattern
from keras_l0.pruning.schedules import Goal
from keras_l0.pruning.stripping import strip
from keras_l0.structure.rebuilding import has_own_predictions
from keras_l0.structure.unfolding import UnfoldError
from keras_l0.surgery.shrinking import shrink
from keras_l0.training import backup, data, distillation, rounded_activations
from keras_l0.training.batch_norm import Refresher
from keras_l0.training.layer_choice import LayerChoice
from keras_l0.training.origin import Origin
from keras_l0.training.outcome import Examiner
from keras_l0.training.recipe import Recipe, Request, goal_with_bits

_SAMPLES = 512


class CompressRun:
    """The user's model and data. As a context, it looks after the backups.

    Attributes:
        model: The user's, or a copy in which the chosen layers are not frozen.
    """

    def __init__(
        self,
        model: keras.Model,
        layers: Layers,
        pattern: Pattern,
        teacher: keras.Model | None,
        unfold: bool | None,
        bits: int | None,
        fit_args: dict[str, Any],
        goal: Any,
    ) -> None:
        self._layers = LayerChoice(model, layers)
        self.model, self._unfold = self._layers.thawed(model), unfold
        self._cutter = Cutter(self.model, layers=self._layers(self.model), pattern=pattern)
        self._pattern, self._teacher, self._folder = pattern, teacher, None
        self._bits = bits or bits_in(self._cutter.kernels)
        given: Any = fit_args.get("callbacks") or []
        callbacks = keras.tree.flatten(getattr(given, "callbacks", given))
        # A subclass may do more than save, so it stays in the list.
        backups = [x for x in callbacks if type(x) is keras.callbacks.BackupAndRestore]
        callbacks = [x for x in callbacks if x not in backups]
        self._examiner = Examiner(fit_args | {"callbacks": callbacks})
        self.fit_args = self._examiner.fit_args
        if backups:
            shapes = [(tuple(x.shape), x.trainable) for x in self.model.weights]
            sizes = [kernel.size for kernel in self._cutter.kernels]
            optimizer = type(model.optimizer).__name__
            call = shapes, sizes, optimizer, goal, str(pattern), unfold, fit_args["epochs"]
            start = teacher is None, weights.has_learned(model)
            origin = Origin(model, teacher, self._examiner.training)
            self._folder = backup.Folder(backups[0], call + start, origin)

    def __enter__(self) -> "CompressRun":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is None and self._folder is not None:
            self._folder.close()
        elif isinstance(error, KeyboardInterrupt):
            error.args = (
                f"To resume from the last whole epoch, run the same again. The run is saved in "
                f"'{self._folder.path}'."
                if self._folder
                else "To be able to resume, add `keras.callbacks.BackupAndRestore` to `callbacks`.",
            )

    def highest_compression(self) -> float:
        return self._cutter.highest_compression()

    def at_ratio(self, start: keras.Model, compression: float | None) -> keras.Model:
        goal = goal_with_bits(self._pattern, compression, None, self._bits)
        try:
            self._cutter.check(goal)
        except ValueError as error:
            raise ValueError(f"{error} {self._layers.frozen_note(self.model)}".strip()) from error
        return self.plain(*self._trained(start, start, goal, str(compression)))

    def within(self, budget: Budget, round_activations: bool | None) -> keras.Model:
        samples, self.fit_args = data.samples(self.model, self.fit_args, _SAMPLES)
        planner = Planner(budget, samples, bool(self.fit_args.get("verbose", "auto")))
        frozen = self._layers.frozen_note(self.model)
        try:
            narrowed = self._narrowed(planner)
            start, planner = self._ranged(narrowed, planner, round_activations)
            training_budget = self._training_budget(planner)
            if not self._bits:
                self._bits = self._decided("bits", lambda: training_budget.bits(start))
            aim = training_budget.aim(start, self._bits)
        except ValueError as error:
            if frozen:
                raise ValueError(f"{error} {frozen}") from error
            raise
        if frozen and (narrowed is not self.model or aim.prices):
            warnings.warn(frozen, stacklevel=3)
        trained, history = self._trained(start, self.model, aim.goal, "budget", aim)
        small = held_limits.attach(
            self.plain(training_budget.held_to(strip(trained)), history), budget
        )
        is_whole = weights.count_parameters(small) >= weights.count_parameters(self.model)
        is_whole &= weights.count_nonzero(small) >= weights.count_nonzero(self.model)
        if is_whole and not (aim.prices or self._bits or self._pattern.sparsity):
            warn_of_no_need(self.model)
        return small

    def _training_budget(self, planner: Planner) -> TrainingBudget:
        return TrainingBudget(planner, self._layers, self._pattern, self._unfold)

    def _narrowed(self, planner: Planner) -> keras.Model:
        saved = self._folder.load("channels") if self._folder and self._resumes else None
        model, keep = self._training_budget(planner).narrowed(self.model, self._bits, saved)
        if self._folder is not None and keep is not None and saved is None:
            self._folder.save("channels", keep)
        return model

    def _ranged(
        self, model: keras.Model, planner: Planner, wanted: bool | None
    ) -> tuple[keras.Model, Planner]:
        """The model with layers that round its activations, if it needs any, and its planner."""
        other = Planner(planner.budget, planner.samples, planner.verbose)  # For the other graph.
        ranges = self._decided(
            "ranges", lambda: rounded_activations.choose(model, planner, other, wanted)
        )
        if not any(ranges or ()):
            return model, planner
        self.say("It trains with its activations rounded as in int8.")
        return rounded_activations.with_ranges(model, ranges), other

    @property
    def _resumes(self) -> bool:
        return self._folder is not None and self._folder.load("budget") is not None

    def _decided(self, name: str, decide: Callable[[], Any]) -> Any:
        """A run that resumes keeps its choices: a shuffled data set would give other samples."""
        if self._folder is None:
            return decide()
        if self._resumes:
            return self._folder.load(name)
        self._folder.save(name, choice := decide())
        return choice

    def fit_whole(self, model: keras.Model) -> keras.callbacks.History:
        """Trains a copy with no pruning."""
        return backup.fit(held_zeros.kept(model), self.fit_args, self._folder, "dense")

    def examined(self, small: keras.Model) -> keras.Model:
        """The result, after saying how it went."""
        small.history.outcome = self._examiner(self.model, small)
        if small.history.outcome is not None:
            self.say(str(small.history.outcome))
        return small

    def _trained(
        self,
        start: keras.Model,
        original: keras.Model,
        goal: Goal,
        stage: str,
        aim: Aim | None = None,
    ) -> tuple[keras.Model, Any]:
        """A copy of `start` after one `fit` and without its dead units, and the history."""
        trained = held_zeros.kept(copying.trainable_copy(start))
        compiling.reset_rates(trained, self.model)
        if self._teacher and trained.jit_compile and not distillation.compiles(self._teacher):
            trained.jit_compile = False
        layers, refresher = self._layers(trained), Refresher(start, self.fit_args)
        request = Request(goal, self._pattern, layers, self._bits, self._teacher, aim, original)

        def recipe(saved: Any) -> Recipe:
            return Recipe(request, self.fit_args.get("initial_epoch", 0), saved)

        history = backup.fit(trained, refresher.fit_args, self._folder, stage, recipe)
        refresher.refresh(trained)
        history.bits = self._bits_of(trained)
        if self._pattern != SINGLE:  # Removing an input would shift the groups.
            return trained, history
        may_unfold = self._unfold is None and aim and not has_own_predictions(trained)
        unfold = True if may_unfold else self._unfold
        reason = "`unfold=True` would replace it by the plain layers that it runs."
        if unfold or internals.is_graph(trained):
            try:
                return shrink(trained, unfold=unfold), history
            except UnfoldError as error:  # The training is worth more than the smaller shapes.
                reason = str(error)
        warnings.warn(
            f"Model {start.name!r} is a subclass whose graph cannot be read, so the result is "
            f"pruned but keeps its shapes. {reason}",
            stacklevel=4,
        )
        return trained, history

    def _bits_of(self, model: keras.Model) -> dict[str, int]:
        if not (usual := self._bits):
            return {}
        kernels = Cutter(model, layers=self._layers(model), pattern=self._pattern).kernels
        found = dict(
            zip((x.name for x in kernels), KernelRounding(kernels, usual).bits, strict=True)
        )
        finer = ", ".join(f"{bits} in {name!r}" for name, bits in found.items() if bits != usual)
        self.say(f"The weights are rounded to {usual} bits" + f", and {finer}" * bool(finer))
        return found

    def plain(self, trained: keras.Model, history: Any) -> keras.Model:
        result = held_zeros.kept_like(strip(trained), self.model)
        compiling.reset_rates(result, self.model)
        if not result.optimizer.built:  # Or Keras would warn whenever the saved result is loaded.
            result.optimizer.build(result.trainable_variables)
        history.set_model(result)
        result.history = history
        return result

    def say(self, line: str) -> None:
        if self.fit_args.get("verbose", "auto"):
            print(line)
