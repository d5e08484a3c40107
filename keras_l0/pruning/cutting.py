"""Applies a cut to a model: reads its kernels, joins score, pattern and cost, and writes masks."""

import math
import warnings
import zlib
from collections.abc import Iterable, Mapping

import keras
import numpy as np

from keras_l0._utils.device_values import strategy_of
from keras_l0.model import internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import counts, paths, selection
from keras_l0.pruning import scores as scoring
from keras_l0.pruning.counts import MaskSet, Quota
from keras_l0.pruning.dead_units import DeadUnits
from keras_l0.pruning.masks import Masks, find_maskable
from keras_l0.pruning.patterns import PRUNED, SINGLE, Pattern
from keras_l0.pruning.schedules import Goal
from keras_l0.structure import tracing

METHODS = ("global", "layerwise", "random")


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}. Received: method={method!r}.")


class Cutter:
    """Cuts one model, once or again and again. An entry once pruned stays pruned.

    Args:
        model: A built model.
        method: One of `METHODS`.
        layers: Which layers' kernels to prune.
        seed: For `method="random"`.
        pattern: Which entries stay or go together.
        reclaim: Whether kernel entries of dead units give their budget to the next largest.
        parameters: The dense model's trainable parameters, if `model` is a shrunk one.
    """

    def __init__(
        self,
        model: keras.Model,
        method: str = "global",
        layers: Layers = None,
        seed: int | None = None,
        pattern: Pattern = SINGLE,
        *,
        reclaim: bool = False,
        parameters: int | None = None,
    ) -> None:
        check_method(method)
        self.kernels, self.skipped = find_maskable(model, layers, pattern)
        weights.require_finite(model)
        self.masks, self.pattern = Masks(model), pattern
        self.parameters = parameters or weights.count_parameters(model)
        self.size = sum(kernel.size for kernel in self.kernels)
        self.keys = [id(kernel.variable) for kernel in self.kernels]
        # Emptying a dead unit would break into the pattern's groups.
        self.reclaims = reclaim and pattern == SINGLE
        self._model, self._layerwise = model, method == "layerwise"
        self._variables = {id(weight): weight for weight in model.weights}
        self._sizes = {id(w): weights.size(w) for w in weights.trainable_weights(model)}
        self._graph = tracing.trace(model) if internals.is_graph(model) else None
        chosen = {id(layer) for layer in weights.chosen_layers(model, layers)}
        kernels = {id(kernel.variable) for kernel in weights.all_kernels(model)}
        self.vectors = [
            piece.variable
            for piece in (self._graph.slices.values() if self._graph else ())
            if piece.variable.trainable
            and id(piece.layer) in chosen
            and id(piece.variable) not in kernels
        ]
        self._writable = {*self.keys, *map(id, self.vectors)}
        self._score: scoring.Score = scoring.magnitude
        if method == "random":
            seed = self._shared_seed() if seed is None else seed
            self._score = scoring.random(np.random.default_rng(seed))
        self._warned: set[str] = set()

    def warn_of_misfits(self) -> None:
        """Names the selected kernels that cannot take the pattern, where no report will."""
        if misfits := [x for x in self.skipped if x.reason.startswith(f"'{self.pattern}'")]:
            listed = "; ".join(f"{name} ({reason})" for name, reason in misfits)
            warnings.warn(f"Skipped, and left dense: {listed}.", stacklevel=2)

    def attach(self, goal: Goal | None) -> None:
        """Masks every weight that cuts toward `goal` can touch, without pruning any."""
        biases = self.vectors if self.reclaims or (goal and goal.compression) else []
        self.masks.attach([kernel.variable for kernel in self.kernels] + biases)

    def limit(self, goal: Goal) -> Quota:
        """What the goal counts, and how many of that it allows."""
        if goal.compression is not None:
            most = math.floor(self.parameters / goal.compression * (1 + 1e-12))
            return Quota(counts.nonzeros(self._sizes), most)
        sizes = {id(kernel.variable): kernel.size for kernel in self.kernels}
        return Quota(counts.nonzeros(sizes), sum(self._kept_at(goal.sparsity or 0)))

    def room(self, goal: Goal) -> int:
        """How many kernel entries the goal allows while no unit is dead."""
        nothing = self.named(np.zeros(0, bool) for _ in self.keys)
        return self.limit(goal).spare(self.present() | nothing)

    def check(self, goal: Goal) -> None:
        """Refuses a ratio that cannot be reached, naming the highest that can."""
        if goal.compression is None:
            return
        if frozen := [k.name for k in self.kernels if id(k.variable) not in self._sizes]:
            raise ValueError(
                f"Compression counts trainable parameters, and {frozen[0]} is frozen. Unfreeze it, "
                "leave it out of `layers`, or pass `sparsity`."
            )
        if self.room(goal) >= len(self.kernels) * self.pattern.group_size:
            return
        if (least := self._fewest()) > self.limit(goal).most:
            raise ValueError(
                f"{goal} cannot be reached: the highest is "
                f"{self.highest_compression():g}. Of {self.parameters:,} "
                f"trainable parameters {least:,} have to stay: some in each selected kernel, the "
                "biases and scales in use, and all that is not selected or is skipped."
            )

    def highest_compression(self) -> float:
        return math.floor(self.parameters / self._fewest() * 100) / 100

    def _fewest(self) -> int:
        """The parameters left with one path through the network."""
        scores, dead = self.scores(), self.dead_units()
        self._protect_path(scores)
        masks = self.ranked(scores, 0)
        return counts.nonzeros(self._sizes)(dead.without_dead(masks, False) if dead else masks)

    def reached(self, goal: Goal) -> bool:
        """Whether the real weights meet the goal."""
        real = {key: weights.read(variable) != 0 for key, variable in self._variables.items()}
        return self.limit(goal).spare(real) >= 0

    def scores(self, given: Iterable[np.ndarray] | None = None) -> list[np.ndarray]:
        """The method's scores, or the `given` ones, with `PRUNED` for what is masked."""
        if given is None:
            given = (self._score(weights.read(kernel.variable)) for kernel in self.kernels)
        result = []
        for kernel, score in zip(self.kernels, given, strict=True):
            if not np.isfinite(score.max()):
                weights.require_finite(self._model)
            if (keep := self.masks.get(kernel.variable)) is not None:
                score = np.where(keep, score, score.dtype.type(PRUNED))
            result.append(self.pattern.levelled(score))
        return result

    def cut(
        self, goal: Goal, scores: Iterable[np.ndarray] | None = None, final: bool = True
    ) -> None:
        """Prunes to `goal`, by the method's scores or by these, which are used up.

        A cut that is not `final` is one on the way: it gives no warnings, and need not complete
        the pattern.
        """
        self.write(*self.plan(goal, scores, final))

    def plan(
        self,
        goal: Goal,
        scores: Iterable[np.ndarray] | None = None,
        final: bool = True,
        warn: bool = True,
    ) -> tuple[MaskSet, dict[int, np.ndarray]]:
        """The masks that `cut` would set, and the new values of biases that take in constants."""
        scores, dead = self.scores(scores), self.dead_units()
        best = selection.protect_best(scores)
        masks, tidied = self._select(scores, goal, dead, final)
        if dead and not dead.is_connected(masks) and dead.is_connected(self.present()):
            for score, (index, value) in zip(scores, best, strict=True):
                score.flat[index] = value
            self._protect_path(scores)
            masks, tidied = self._select(scores, goal, dead, final)
            if final and warn:
                self._warn(f"At {goal} no path led through the network, so one was kept.")
        elif final and warn and not self._layerwise:
            self._warn_of_starved(masks, goal, dead)
        del scores
        folded = dead.folded_biases(masks, tidied) if dead and tidied is not masks else {}
        return {key: mask for key, mask in tidied.items() if key in self._writable}, folded

    def ranked(self, scores: list[np.ndarray], keep: int, final: bool = True) -> MaskSet:
        """The model's masks with the best `keep` kernel entries left."""
        ranking = selection.PatternRanking(scores, keep, self.pattern, final, self._layerwise)
        return self.present() | self.named(ranking.masks(keep))

    def _select(
        self, scores: list[np.ndarray], goal: Goal, dead: DeadUnits | None, final: bool
    ) -> tuple[MaskSet, MaskSet]:
        """The masks by rank, and the same without the parameters of dead units."""
        present, limit, low = self.present(), self.limit(goal), self.room(goal)
        if goal.sparsity is not None and self._layerwise:
            masks = present | self.named(
                selection.PatternRanking([score], keep, self.pattern, final).masks(keep)[0]
                for score, keep in zip(scores, self._kept_at(goal.sparsity), strict=True)
            )
            return masks, masks
        if dead is None or (goal.sparsity is not None and not self.reclaims):
            return (masks := self.ranked(scores, low, final)), masks

        low = max(low, len(self.kernels))
        high = self.size if self.reclaims else low + sum(map(weights.size, self.vectors))
        ranking = selection.PatternRanking(scores, high, self.pattern, final, self._layerwise)

        def with_best(keep: int) -> tuple[MaskSet, MaskSet]:
            masks = present | self.named(ranking.masks(keep))
            return masks, dead.without_dead(masks, self.reclaims)

        masks, tidied = with_best(
            selection.most_within(limit.most, low, high, lambda n: limit.cost(with_best(n)[1]))
        )
        # One more weight can revive a unit and overshoot; dead entries make up the difference.
        spare = limit.spare(tidied)
        for key in tidied if goal.sparsity is None else self.keys:
            if spare > 0 and key in self._writable:
                extra = np.flatnonzero(masks.get(key, True) & ~tidied[key])[:spare]
                tidied[key].flat[extra] = True
                spare -= len(extra)
        return masks, tidied

    def named(self, arrays: Iterable[np.ndarray]) -> MaskSet:
        return dict(zip(self.keys, arrays, strict=True))

    def present(self) -> MaskSet:
        masks = {key: self.masks.get(variable) for key, variable in self._variables.items()}
        return {key: mask for key, mask in masks.items() if mask is not None}

    def dead_units(self) -> DeadUnits | None:
        """A judge of the weights as they are now; None if the model's graph cannot be read."""
        return DeadUnits(self._graph, self._writable) if self._graph else None

    def write(self, masks: MaskSet, values: Mapping[int, np.ndarray]) -> None:
        """Gives weights these values, and then these masks."""
        for key, array in values.items():
            self._variables[key].assign(array)
        self.masks.set((self._variables[key], masks[key]) for key in masks if key in self._writable)

    def _kept_at(self, sparsity: float) -> list[int]:
        least = self.pattern.group_size
        if self._layerwise:
            return [max(selection.kept_at(sparsity, kernel.size), least) for kernel in self.kernels]
        return [max(selection.kept_at(sparsity, self.size), least * len(self.kernels))]

    def _protect_path(self, scores: list[np.ndarray]) -> None:
        path = paths.best_path(self._graph, self.named(scores)) if self._graph else {}
        for key, score in self.named(scores).items():
            index = path.get(key, int(score.argmax()))
            score.flat[index if score.flat[index] != PRUNED else score.argmax()] = np.inf

    def _shared_seed(self) -> int:
        if strategy_of(self.kernels[0].variable) is None:
            return int(np.random.randint(2**31))  # Follows `keras.utils.set_random_seed`.
        # Workers share their weights and nothing else.
        return zlib.crc32(weights.read(self.kernels[0].variable).tobytes())

    def _warn_of_starved(self, masks: MaskSet, goal: Goal, dead: DeadUnits | None) -> None:
        least = self.pattern.group_size
        starved = {
            key: kernel.name
            for kernel, key in zip(self.kernels, self.keys, strict=True)
            if kernel.size > self.pattern.span and np.count_nonzero(masks[key]) == least
        }
        if starved:
            without = masks | {key: np.zeros_like(masks[key]) for key in starved}
            what = "weight" if least == 1 else "block"
            message = f"At {goal} only one {what} is left in {', '.join(starved.values())}."
            self._warn(message, bypassed=bool(dead and dead.is_connected(without)))

    def _warn(self, message: str, bypassed: bool = False) -> None:
        if message not in self._warned:
            self._warned.add(message)
            advice = "" if self.reclaims else ", or use `AutoPruning`, which weighs layers' scales"
            verdict = "The model is unlikely to work:"
            if bypassed:
                verdict = "Other paths lead around, so evaluate the model. If it is worse,"
            warnings.warn(f"{message} {verdict} ask for less{advice}.", stacklevel=4)
