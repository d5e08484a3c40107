"""Scores and refits a model's kernels on unlabelled samples. The model itself is only read."""

import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import keras
import numpy as np

from keras_l0 import few_bits
from keras_l0._utils import progress
from keras_l0._utils.arrays import Batch
from keras_l0._utils.precision import exact_float32
from keras_l0._utils.spool import Spool
from keras_l0.agreement import calibration
from keras_l0.agreement.calibration import Calibration, DenseOutput
from keras_l0.model import internals, probing, weights
from keras_l0.model.samples import Samples
from keras_l0.model.weights import Kernel
from keras_l0.pruning.calibration import (
    algebra,
    examples,
    refitting,
    removals,
    sensitivity,
    statistics,
)
from keras_l0.pruning.calibration.layer_by_layer import Walk
from keras_l0.pruning.calibration.tapped_model import TappedModel, Use
from keras_l0.pruning.calibration.taps import as_array

ArraysById = dict[int, np.ndarray]
"""By the `id` of a weight."""

MOST_SAMPLES = 8192

_ALWAYS_SAMPLES = 512
_FLOATS_IN_ALL = 2**29
_FLOATS_IN_A_BATCH = 2**25
_LARGE = 2**20
"""With more numbers than this for one image, only a part of the samples gets gradients."""
_ALWAYS_MEASURED = 16
_MANY_WEIGHTS = 2**23
"""With more than these, kernels are fitted in narrower blocks and in fewer steps."""


@contextmanager
def calibrating(
    model: keras.Model,
    samples: Any,
    kernels: Sequence[Kernel],
    movable: Container[int],
    verbose: bool,
    bits: int | None = None,
) -> Iterator["Calibrator"]:
    """A `Calibrator`, whose temporary files go at the end."""
    with closing(Spool()) as spool, exact_float32(), np.errstate(over="ignore", invalid="ignore"):
        yield Calibrator(model, samples, kernels, movable, verbose, spool, bits)


def movable_with(kernels: Sequence[Kernel], layers: Sequence[Any]) -> set[int]:
    """The `id`s of these kernels and their biases, and of the means of the unfrozen `layers`."""
    found = [kernel.variable for kernel in kernels]
    found += [getattr(kernel.layer, "bias", None) for kernel in kernels]
    found += [getattr(layer, "moving_mean", None) for layer in layers if layer.trainable]
    return {id(weight) for weight in found if weight is not None}


class Calibrator:
    """One model and its samples.

    Args:
        model: A built Keras 3 model.
        samples: Whatever `Samples` reads.
        kernels: Those to score.
        movable: The `id`s of the kernels, biases and BatchNormalization means that may be refitted.
        bits: If given, a refit also rounds each kernel, before it fits the next one.

    Raises:
        ValueError: If the samples are too few, constant or not finite, or the model fails on them.
    """

    def __init__(
        self,
        model: keras.Model,
        samples: Any,
        kernels: Sequence[Kernel],
        movable: Container[int],
        verbose: bool,
        spool: Spool,
        bits: int | None = None,
    ) -> None:
        if internals.is_keras_2(model):
            raise ValueError(
                "`samples` needs a Keras 3 model, and this one is from tf_keras. Save it after "
                "`strip_pruning`, and open the file with `keras_l0.load_model`."
            )
        self._model, self._kernels, self._movable = model, kernels, movable
        self._verbose, self._spool, self._bits = verbose, spool, bits
        source = Samples(model, samples, MOST_SAMPLES)
        self._nest, fixed = source.signature.nest, source.signature.shapes[0][0]
        few = itertools.islice(source.batches(fixed or 2), 32)
        shapes = {tuple(x.shape[1:] for x in batch): batch for batch in reversed(list(few))}
        trials = [[np.resize(x, (fixed or 2, *x.shape[1:])) for x in y] for y in shapes.values()][
            :3
        ]
        self._network = TappedModel(model, source.signature, trials, list(map(self._dense, trials)))
        size = max(self._network.size, 1)
        source = Samples(model, source, max(_FLOATS_IN_ALL // size, _ALWAYS_SAMPLES))
        batch_size = fixed or int(np.clip(_FLOATS_IN_A_BATCH // size, 1, 128))
        # Sequences all get gradients, since those tell their padding from the rest.
        is_partial = size > _LARGE and all(x.ndim > 3 for x in trials[0])
        # A tape holds every activation, so a run without one has room for more examples.
        growth = 4 if is_partial and not fixed else 1
        self._fitted, self._held = examples.split(source, growth * batch_size, bool(fixed), spool)
        self._batch_size = batch_size
        self._outputs = self._described(8 if is_partial else 16)
        self._uses = {key: use for key, use in self._network.uses.items() if key in movable}
        self._sensitivity = self._measured(is_partial)
        importance = {} if is_partial else self._sensitivity.weights
        self._sizes = {key: weights.size(use.linear.kernel) for key, use in self._uses.items()}
        self._widest, self._work = statistics.WIDEST, algebra.SOLVER_WORK
        if sum(self._sizes.values()) > _MANY_WEIGHTS:
            self._widest, self._work = self._widest // 4, self._work / 20
        recorder = statistics.Recorder(
            self._network, self._uses, importance, self._fitted.count, self._widest
        )
        for batch in progress.bar(self._fitted.batches, "Running batches", self._verbose):
            recorder.add([array() for array in batch], spool)
        self._drawn = recorder.drawn

    def _measured(self, is_partial: bool) -> sensitivity.Sensitivity:
        others = [x.variable for x in self._kernels if id(x.variable) not in self._uses]
        meter = sensitivity.SensitivitySum(self._network, self._uses, others, self._outputs)
        count = max(self._fitted.count // 8, _ALWAYS_MEASURED) if is_partial else None
        pieces = self._fitted.pieces(self._batch_size, count)
        for piece in progress.bar(pieces, "Measuring batches", self._verbose):
            meter.add(piece(), self._spool)
        return meter.result

    def _dense(self, batch: Batch) -> list[Any]:
        try:
            outputs = keras.tree.flatten(probing.infer(self._model, self._nest(batch)))
        except Exception as error:
            raise ValueError(
                f"Model {self._model.name!r} fails on `samples`: {str(error).strip()[:500]}"
            ) from error
        if not all(np.isfinite(as_array(x)).all() for x in outputs if _is_float(x)):
            raise ValueError(statistics.NOT_FINITE)
        return outputs

    def _described(self, count: int) -> list[DenseOutput]:
        pieces = self._fitted.pieces(self._batch_size, count)
        results = zip(*(self._dense(piece()) for piece in pieces), strict=True)
        outputs = [
            DenseOutput.of(index, list(map(as_array, values)))
            for index, values in enumerate(results)
            if _is_float(values[0]) and len(values[0].shape)
        ]
        if not outputs:
            raise ValueError(
                f"`samples` needs outputs that vary smoothly, and model {self._model.name!r} gives "
                "no floats. Pass the model up to its scores, before it picks a class."
            )
        return outputs

    def weight_scores(self) -> list[np.ndarray]:
        """For each kernel, what the loss of each entry would cost the model's outputs."""
        walks, scores = removals.walks(self._sizes), {}
        blocks = {key: block for key, (_, block) in walks.items()}
        for key, systems in self._dense_systems("Scoring kernels", blocks):
            layout, gains = self._uses[key].linear.layout, self._sensitivity.outputs[key]
            # An output that no sample moves may matter for other inputs.
            unseen = 1e-3 * np.median(gains) + np.mean(gains) / self._sensitivity.positions[key]
            gains = gains + unseen if np.any(gains) else np.ones_like(gains)
            losses = [walks[key][0](matrix, kernel) for _, matrix, kernel in systems]
            scores[key] = layout.kernel(np.concatenate(losses, 1) * gains.astype(np.float32))
        return list(_comparable(scores | self._magnitudes(), self._unreached(), self._kernels))

    def channel_losses(self, readers: Mapping[int, np.ndarray], channels: int) -> np.ndarray:
        """What the loss of each channel would cost the model's outputs.

        Args:
            readers: For a kernel's `id`, the channel that each entry reads, or -1.
            channels: How many there are.
        """
        losses: ArraysById = {}
        blocks = dict.fromkeys(readers, self._widest)
        for key, systems in self._dense_systems("Scoring channels", blocks):
            read = self._uses[key].linear.layout.matrices(readers[key])[..., 0]
            losses[key], sketch = np.zeros(channels), self._sensitivity.sketches[key]
            for span, matrices, kernels in systems:
                felt = kernels @ sketch.swapaxes(1, 2) if sketch.any() else kernels
                for arguments in zip(matrices, felt, read[:, span], strict=True):
                    np.add.at(losses[key], *algebra.channel_losses(*arguments))
        for key, scores in self._magnitudes().items():
            if key in readers:
                sums = np.bincount(readers[key].ravel() + 1, scores.ravel(), channels + 1)
                losses[key] = sums[1:]
        judged = [kernel for kernel in self._kernels if id(kernel.variable) in losses]
        return sum(_comparable(losses, self._unreached(), judged), np.zeros(channels))

    def _magnitudes(self) -> ArraysById:
        """The scores of the kernels that cannot be refitted, on the scale of the others."""
        gains = self._sensitivity.entries
        others = (x.variable for x in self._kernels if id(x.variable) in gains)
        return {id(x): np.square(weights.read(x)) * (gains[id(x)] or 1.0) for x in others}

    def _unreached(self) -> set[int]:
        gains = self._sensitivity.outputs | self._sensitivity.entries
        return {key for key, gain in gains.items() if not np.any(gain)}

    def _dense_systems(
        self, stage: str, blocks: Mapping[int, int]
    ) -> Iterator[tuple[int, list[tuple[slice, np.ndarray, np.ndarray]]]]:
        """These kernels' blocks of inputs, with their equations and their scaled weights."""
        for key in progress.bar([key for key in self._uses if key in blocks], stage, self._verbose):
            use, systems = self._uses[key], []
            kernel = _matrices(use)
            spans = statistics.blocks(kernel, use.linear.layout.unit, blocks[key])
            found = statistics.of_dense(self._drawn[key], spans, bool(self._offset(use)))
            for span, moments in zip(spans, found, strict=True):
                matrix, _, scale = moments.system(kernel[:, span])
                if not np.isfinite(matrix.sum()):
                    raise ValueError(statistics.NOT_FINITE)
                systems.append((span, matrix, kernel[:, span] * scale))
            yield key, systems

    def refit(self, masks: ArraysById, changed: ArraysById) -> ArraysById:
        """New values for the masked weights, and for the offsets of the refitted kernels.

        From the first kernel to the last, the entries that stay are fitted from the pruned
        network's inputs to the dense network's outputs.

        Args:
            masks: The entries that stay, of any weights.
            changed: Values that the cut gives to other weights than kernels.
        """
        variables = {id(weight): weight for weight in self._model.weights}
        result: ArraysById = {}
        values: dict[int, Any] = {}

        def give(key: int, array: np.ndarray) -> None:
            result[key] = np.where(masks[key], array, 0) if key in masks else array
            values[key] = keras.ops.convert_to_tensor(result[key], variables[key].dtype)

        for key in {*masks, *changed} - self._uses.keys():
            give(key, changed[key] if key in changed else weights.read(variables[key]))
        if bits := self._bits:
            for key in {id(x.variable) for x in self._kernels} - self._uses.keys():
                array = result.get(key, weights.read(variables[key])).astype(np.float32)
                # Which axis holds its outputs is not known, and one step for all serves any.
                step = few_bits.fit(array, bits)
                give(key, few_bits.multiples(array, step, bits) * step)
        walk = Walk(self._network.program, self._fitted.batches, self._spool)
        for key in progress.bar(list(self._uses), "Refitting kernels", self._verbose):
            use = self._uses[key]
            kernel, layout = _matrices(use), use.linear.layout
            keep = (kernel != 0) & (layout.matrices(masks[key]) if key in masks else True)
            if not result and not bits and np.array_equal(keep, kernel != 0):
                continue  # Nothing before it has changed.
            drawn, found = self._drawn[key], self._offset(use)
            rows = statistics.of_pruned(self._network, use, drawn, walk, values)
            spans = statistics.blocks(kernel, layout.unit, self._widest)
            few, centred = statistics.are_few(drawn, kernel), found is not None
            fitted, shift = refitting.fit(
                kernel, keep, None if few else spans, rows, centred, self._work, bits
            )
            give(key, layout.kernel(fitted))
            if found:
                offset, sign = found
                give(id(offset), weights.read(offset) + sign * shift.reshape(tuple(offset.shape)))
        if not all(np.isfinite(as_array(tensor)).all() for tensor in values.values()):
            raise ValueError(statistics.NOT_FINITE)
        return result

    def _offset(self, use: Use) -> tuple[Any, int] | None:
        """The weight that can move a kernel's outputs, and in which direction it does."""
        if use.linear.bias is not None and id(use.linear.bias) in self._movable:
            return use.linear.bias, 1
        after = self._network.normalization_after(use.linear)
        return (after.moving_mean, -1) if after and id(after.moving_mean) in self._movable else None

    def outcome(self, pruned: keras.Model, values: ArraysById | None = None) -> Calibration:
        """Compares `pruned`, with these values for its weights, with the dense model."""
        stand_ins = [(x, values[id(x)]) for x in pruned.weights if values and id(x) in values]

        def both(batch: Batch) -> Any:
            results = self._dense(batch), probing.infer(pruned, self._nest(batch), stand_ins)
            flat = map(keras.tree.flatten, results)
            return tuple([as_array(side[x.index]) for x in self._outputs] for side in flat)

        pieces = self._held.pieces(self._batch_size)
        same, error = calibration.compare(self._outputs, (both(piece()) for piece in pieces))
        others = tuple(x.name for x in self._kernels if id(x.variable) not in self._uses)
        same = None if _is_regressor(self._model) else same
        return Calibration(self._fitted.count, self._held.count, same, error, others)


def _is_float(tensor: Any) -> bool:
    return tensor is not None and "float" in weights.dtype_name(tensor)


def _is_regressor(model: keras.Model) -> bool:
    losses = keras.tree.flatten(model.loss) if getattr(model, "compiled", False) else []
    names = [internals.builtin_loss_name(loss) or "" for loss in losses if loss is not None]
    return bool(names) and all(x.startswith(("mean_", "huber", "log_cosh")) for x in names)


def _matrices(use: Use) -> np.ndarray:
    return use.linear.layout.matrices(weights.read(use.linear.kernel).astype(np.float32))


def _comparable(
    scores: ArraysById, unreached: set[int], kernels: Sequence[Kernel]
) -> Iterator[Any]:
    """The kernels' scores in order. One that no gradient reaches counts as a typical one."""
    totals = {key: float(score.sum(dtype=float)) for key, score in scores.items()}
    typical = np.median([total for key, total in totals.items() if key not in unreached] or [1])
    for key in (id(kernel.variable) for kernel in kernels):
        factor = float(typical / totals[key]) if key in unreached and totals[key] else 1.0
        yield np.ascontiguousarray(scores.pop(key) * factor)
