"""Cuts a model to a target: scores its kernels, fits the budget, and writes the masks."""

import math
import warnings
import zlib
from collections.abc import Sequence

import keras
import numpy as np

from keras_l0._utils.device_values import strategy_of
from keras_l0.graph import tracing
from keras_l0.model import internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import paths, selection
from keras_l0.pruning.dead_units import DeadUnits, MaskSet
from keras_l0.pruning.masks import Masks, find_maskable
from keras_l0.pruning.schedules import Target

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
        reclaim: Whether kernel entries of dead units give their budget to the next largest.
    """

    def __init__(
        self,
        model: keras.Model,
        method: str = "global",
        layers: Layers = None,
        seed: int | None = None,
        reclaim: bool = False,
    ) -> None:
        check_method(method)
        self.kernels, self.skipped = find_maskable(model, layers)
        weights.require_finite(model)
        self.masks = Masks(model)
        self.parameters = weights.count_parameters(model)
        self.size = sum(kernel.size for kernel in self.kernels)
        self._model, self._method, self._reclaim = model, method, reclaim
        self._variables = {id(weight): weight for weight in model.weights}
        self._trainable = weights.trainable_weights(model)
        self._keys = [id(kernel.variable) for kernel in self.kernels]
        self._graph = tracing.trace(model) if internals.is_graph(model) else None
        chosen = {id(layer) for layer in weights.chosen_layers(model, layers)}
        self.vectors = [
            piece.variable
            for piece in (self._graph.slices.values() if self._graph else ())
            if piece.variable.trainable
            and id(piece.layer) in chosen
            and id(piece.variable) not in self._keys
        ]
        self._writable = {*self._keys, *map(id, self.vectors)}
        self._random = (
            np.random.default_rng(self._shared_seed() if seed is None else seed)
            if method == "random"
            else None
        )
        self._warned: set[str] = set()

    def attach(self, target: Target | None) -> None:
        """Masks every weight that cuts toward `target` can touch, without pruning any."""
        biases = self.vectors if self._reclaim or (target and target.compression) else []
        self.masks.attach([kernel.variable for kernel in self.kernels] + biases)

    def budget(self, compression: float) -> int:
        return math.floor(self.parameters / compression * (1 + 1e-12))

    def check(self, target: Target) -> None:
        """Refuses a ratio that cannot be reached, naming the highest that can."""
        if target.compression is None:
            return
        if frozen := [
            k.name for k in self.kernels if not any(k.variable is w for w in self._trainable)
        ]:
            raise ValueError(
                f"Compression counts trainable parameters, and {frozen[0]} is frozen. Unfreeze it, "
                "leave it out of `layers`, or pass `sparsity`."
            )
        if self.outside_kernels() + len(self.kernels) <= self.budget(target.compression):
            return
        least = self._fewest()
        if least > self.budget(target.compression):
            raise ValueError(
                f"{target} cannot be reached: the highest is "
                f"{self.highest_compression():g}. Of {self.parameters:,} "
                f"trainable parameters {least:,} have to stay: one in each selected kernel, the "
                "biases and scales in use, and all that is not selected."
            )

    def highest_compression(self) -> float:
        return math.floor(self.parameters / self._fewest() * 100) / 100

    def _fewest(self) -> int:
        """The parameters left with one path through the network."""
        if self._graph is None:
            return self.outside_kernels() + len(self.kernels)
        scores = self._scores(None)
        self._protect_path(scores)
        masks = self._present() | dict(zip(self._keys, map(np.isinf, scores), strict=True))
        return self._count(self._idle().without_dead(masks, False))

    def reached(self, target: Target) -> bool:
        """Whether the real weights meet the target."""
        if target.compression is not None:
            return weights.count_nonzero(self._model) <= self.budget(target.compression)
        left = sum(np.count_nonzero(weights.read(kernel.variable)) for kernel in self.kernels)
        return bool(left <= sum(self._kept_at(target.sparsity or 0)))

    def cut(self, target: Target, scales: Sequence[float] | None = None, warn: bool = True) -> None:
        """Prunes to `target`, ranking by magnitude over each kernel's scale."""
        scores = self._scores(scales)
        best = selection.protect_best(scores)
        idle = self._idle() if self._graph else None
        masks, tidied = self._select(scores, target, idle)
        if idle and not idle.is_connected(masks) and idle.is_connected(self._present()):
            for score, (index, value) in zip(scores, best, strict=True):
                score.flat[index] = value
            self._protect_path(scores)
            masks, tidied = self._select(scores, target, idle)
            self._warn(f"At {target} no path led through the network, so one was kept.", warn)
        elif self._method != "layerwise":
            starved = {
                key: kernel.name
                for kernel, key in zip(self.kernels, self._keys, strict=True)
                if kernel.size > 1 and np.count_nonzero(masks[key]) == 1
            }
            if starved and warn:
                without = masks | {key: np.zeros_like(masks[key]) for key in starved}
                message = f"At {target} only one weight is left in {', '.join(starved.values())}."
                self._warn(message, warn, bypassed=bool(idle and idle.is_connected(without)))
        del scores
        if idle and tidied is not masks:
            self._fold(idle, masks, tidied)
        del idle
        self._write(tidied)

    def _named(self, arrays: Sequence[np.ndarray]) -> MaskSet:
        return dict(zip(self._keys, arrays, strict=True))

    def outside_kernels(self) -> int:
        """How many trainable parameters that are not in the selected kernels may be non-zero."""
        return self._count(self._present(), kernels=False)

    def _fold(self, idle: DeadUnits, masks: MaskSet, tidied: MaskSet) -> None:
        for key, values in idle.folded_biases(masks, tidied).items():
            self._variables[key].assign(values)

    def _write(self, masks: MaskSet) -> None:
        self.masks.set((self._variables[key], masks[key]) for key in masks if key in self._writable)

    def _select(
        self, scores: list[np.ndarray], target: Target, idle: DeadUnits | None
    ) -> tuple[MaskSet, MaskSet]:
        """The masks by rank, and the same without idle parameters."""
        present = self._present()
        ranker = (
            selection.LayerwiseRanking if self._method == "layerwise" else selection.GlobalRanking
        )

        def named(masks: list[np.ndarray]) -> MaskSet:
            return present | dict(zip(self._keys, masks, strict=True))

        if target.compression is None:
            counts = self._kept_at(target.sparsity or 0)
            if self._method == "layerwise":
                ranked = [
                    selection.GlobalRanking([s], n).masks(n)[0]
                    for s, n in zip(scores, counts, strict=True)
                ]
                return (masks := named(ranked)), masks
            budget, exact = counts[0] + self._count(present, kernels=False), True
        else:
            budget, exact = self.budget(target.compression), False

        fixed = self._count(present, kernels=False)
        low = max(budget - fixed, len(self.kernels))
        if idle is None or (exact and not self._reclaim):
            return (masks := named(ranker(scores, low).masks(low))), masks
        if exact:
            budget -= fixed
        high = self.size if self._reclaim else low + sum(map(weights.size, self.vectors))
        ranking = ranker(scores, high)

        def cost(masks: MaskSet) -> int:
            return self._count(masks) - (self._count(masks, kernels=False) if exact else 0)

        def tidy(keep: int) -> MaskSet:
            return idle.without_dead(named(ranking.masks(keep)), self._reclaim)

        keep = selection.most_within(budget, low, high, lambda keep: cost(tidy(keep)))
        masks = named(ranking.masks(keep))
        tidied = idle.without_dead(masks, self._reclaim)
        # One more weight can revive a unit and overshoot; idle entries make up the difference.
        spare = budget - cost(tidied)
        for key in self._keys if exact else tidied:
            if spare > 0 and key in self._writable:
                extra = np.flatnonzero(masks.get(key, True) & ~tidied[key])[:spare]
                tidied[key].flat[extra] = True
                spare -= len(extra)
        return masks, tidied

    def _kept_at(self, sparsity: float) -> list[int]:
        if self._method == "layerwise":
            return [max(selection.kept_at(sparsity, kernel.size), 1) for kernel in self.kernels]
        return [max(selection.kept_at(sparsity, self.size), len(self.kernels))]

    def _scores(self, scales: Sequence[float] | None) -> list[np.ndarray]:
        scores = []
        for index, kernel in enumerate(self.kernels):
            score = np.abs(weights.read(kernel.variable))
            if not np.isfinite(score.max()):
                weights.require_finite(self._model)
            if self._random is not None:
                # Present zeros still go first, so that a resumed run finds its masks again.
                score = (1 + self._random.random(score.shape, np.float32)) * (score > 0)
            if scales is not None:
                score /= np.float32(scales[index])
            if (keep := self.masks.get(kernel.variable)) is not None:
                score = np.where(keep, score, score.dtype.type(selection.PRUNED))
            scores.append(score)
        return scores

    def _protect_path(self, scores: list[np.ndarray]) -> None:
        assert self._graph is not None
        path = paths.best_path(self._graph, dict(zip(self._keys, scores, strict=True)))
        for key, score in zip(self._keys, scores, strict=True):
            index = path.get(key, int(score.argmax()))
            score.flat[index if score.flat[index] != selection.PRUNED else score.argmax()] = np.inf

    def _present(self) -> MaskSet:
        masks = {key: self.masks.get(variable) for key, variable in self._variables.items()}
        return {key: mask for key, mask in masks.items() if mask is not None}

    def _idle(self) -> DeadUnits:
        assert self._graph is not None
        return DeadUnits(self._graph, self._writable)

    def _count(self, masks: MaskSet, kernels: bool = True) -> int:
        """Trainable parameters that may be non-zero. A bias at zero counts: it trains."""
        return sum(
            int(np.count_nonzero(masks[id(weight)]))
            if id(weight) in masks
            else weights.size(weight)
            for weight in self._trainable
            if kernels or id(weight) not in self._keys
        )

    def _shared_seed(self) -> int:
        if strategy_of(self.kernels[0].variable) is None:
            return int(np.random.randint(2**31))  # Follows `keras.utils.set_random_seed`.
        # Workers share their weights and nothing else.
        return zlib.crc32(weights.read(self.kernels[0].variable).tobytes())

    def _warn(self, message: str, enabled: bool, bypassed: bool = False) -> None:
        if enabled and message not in self._warned:
            self._warned.add(message)
            advice = "" if self._reclaim else ", or use `AutoPruning`, which weighs layers' scales"
            verdict = "The model is unlikely to work:"
            if bypassed:
                verdict = "Other paths lead around, so evaluate the model. If it is worse,"
            warnings.warn(f"{message} {verdict} ask for less{advice}.", stacklevel=4)
