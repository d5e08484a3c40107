"""`build`: from a Keras model to the program for one form of file.

An export verifies what this gives, and a budget's search measures it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import keras

from keras_l0._utils import quiet
from keras_l0.agreement.judge import Judge
from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.export import wide_layers
from keras_l0.export.candidates import Candidate, Candidates, has_layer
from keras_l0.export.form import Form
from keras_l0.export.frontend import float_program
from keras_l0.export.frontend.cache import CachedFrontend
from keras_l0.export.frontend.checked import CheckedFrontend
from keras_l0.export.frontend.float_program import Convert, FloatProgram
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization.quantizer import CLIPS
from keras_l0.export.targets import Finished
from keras_l0.ir import Program
from keras_l0.model import weights
from keras_l0.model.weights import Layers

RETRACING = "triggered tf.function retracing"
"""Keras traces a grouped convolution anew for each call, and TensorFlow logs that."""
_LONG_LOOP = 32
"""Converting takes about a second for each few steps of an unrolled layer."""


@dataclass(frozen=True)
class BuildOptions:
    """The user's choices.

    Attributes:
        kept: The names of the layers that stay in float32.
        most_bytes: A more exact file is given up where only a plainer one is within these.
        widens: Whether layers get int16 or float32 where C in the form's own type is poor.
    """

    form: Form
    kept: frozenset[str] = frozenset()
    tolerance: float | None = None
    most_bytes: int | None = None
    widens: bool = True


@dataclass(frozen=True)
class Build:
    """The finished program, and how it came about.

    Attributes:
        floats: The float32 program that it was made from.
        candidates: Makes and judges the other files that this could have become.
        chosen: The one of those that it is.
        narrower: What it was before its layers were widened, and before its ends were if
            that gained little.
        forgone_bytes: The size of a more exact file that `most_bytes` had no room for.
    """

    finished: Finished
    floats: FloatProgram
    candidates: Candidates
    chosen: Candidate
    narrower: tuple[Candidate, ...] = ()
    forgone_bytes: int | None = None

    @property
    def program(self) -> Program:
        return self.finished.program

    def narrowed(self) -> "Build | None":
        """The same before its last widening, if it had one and is not useless then."""
        if not self.narrower or self.candidates.trial(narrow := self.narrower[0]).is_refused:
            return None
        finished = self.candidates.finished(narrow)
        return replace(self, finished=finished, chosen=narrow, narrower=self.narrower[1:])


def build(
    model: keras.Model, inputs: Inputs, options: BuildOptions, cache: CachedFrontend | None = None
) -> Build:
    """Shrinks, converts, calibrates, quantizes, and runs the target's passes.

    A poor result is not refused here: a search tries cuts that leave a model dead.

    Raises:
        ExportError: If the model does not convert, or the target lacks one of its operators.
    """
    with quiet.logs_dropped("tensorflow", RETRACING):
        model = float_program.exportable(model)
        with_cells = options.form.target.has_cells
        frontend = cache or CheckedFrontend(model, inputs, options.tolerance, with_cells)
        floats = frontend.smallest(model, inputs, options.kept)
        _require_present(floats.program, options.kept)
        failures: list[Build | ExportError] = []
        for program, is_only in _with_and_without_loops(floats, inputs, options, frontend.convert):
            try:
                judge = frontend.judge(model, program, inputs)
                candidates = Candidates(program, inputs, judge, options.form)
                result = _chosen(candidates, floats, options)
                if is_only or _works(result):
                    return result
                failures.append(result)
            except ExportError as error:
                failures.append(error)
    if poor := next((x for x in failures if isinstance(x, Build)), None):
        return poor
    raise next(x for x in failures if isinstance(x, ExportError))


def of_program(floats: FloatProgram, inputs: Inputs, judge: Judge, options: BuildOptions) -> Build:
    """The same from a float32 program that no Keras model was converted to."""
    _require_present(floats.program, options.kept)
    return _chosen(Candidates(floats.program, inputs, judge, options.form), floats, options)


def _chosen(candidates: Candidates, floats: FloatProgram, options: BuildOptions) -> Build:
    narrow = _mended(candidates, floats, options)
    if options.form.target.runtime != "c" or not options.widens:
        return narrow
    if (wide := wide_layers.widened(candidates, narrow.chosen)) is None:
        return narrow
    narrower = (narrow.chosen, *narrow.narrower)
    return Build(candidates.finished(wide), floats, candidates, wide, narrower)


def _mended(candidates: Candidates, floats: FloatProgram, options: BuildOptions) -> Build:
    """The fewest mends that make a good file, as far as the limit in bytes has room for them."""
    target, limit = options.form.target, options.most_bytes
    first = chosen = candidates.mended(Candidate(options.form, options.kept))
    if target.runtime == "c" and chosen.form.int8_io and candidates.trial(chosen).is_worse:
        chosen = _with_scaled_ends_if_better(candidates, chosen)
    narrower = () if chosen is first or wide_layers.is_poor(candidates, first) else (first,)
    result = Build(candidates.finished(chosen), floats, candidates, chosen, narrower)
    if limit is None or not chosen.mends - CLIPS:
        return result
    if (size := target.estimate(result.finished, Limits()).bytes) > limit:
        plain = candidates.mended(chosen, among=CLIPS)
        finished = candidates.finished(plain)
        if (
            target.estimate(finished, Limits()).bytes <= limit
            and not candidates.trial(plain).is_refused
        ):
            return Build(finished, floats, candidates, plain, narrower, forgone_bytes=size)
    return result


def _with_scaled_ends_if_better(candidates: Candidates, chosen: Candidate) -> Candidate:
    """One int8 scale may be too coarse for raw inputs or outputs. C then scales them as floats."""
    other = candidates.mended(replace(chosen, form=replace(chosen.form, int8_io=False)))
    if candidates.trial(other).is_better_than(candidates.trial(chosen)):
        with suppress(ExportError):
            candidates.finished(other)
            return other
    return chosen


def _with_and_without_loops(
    floats: FloatProgram, inputs: Inputs, options: BuildOptions, convert: Convert
) -> Iterator[tuple[Program, bool]]:
    """Recurrent layers as loops and unrolled, the better way first, and whether it is the only."""
    form, steps = options.form, float_program.longest_loop(floats.program)
    is_short = steps is not None and 0 < steps <= _LONG_LOOP
    gains = form.target.is_static or form.is_calibrated or (inputs.is_stream and steps == 1)
    may_unroll = is_short and not inputs.has_free_sizes and gains
    # In LiteRT an unrolled int8 layer is faster, and its batch size is free.
    is_loop_first = not may_unroll or (steps or 0) > form.target.most_unrolled
    if is_loop_first:
        yield floats.program, not may_unroll
    if may_unroll and (unrolled := float_program.unrolled(floats, inputs, convert)) is not None:
        yield unrolled, False
    if not is_loop_first:
        yield floats.program, False


def _works(result: Build) -> bool:
    """Whether the file does the model's job. It raises if the file's own runtime cannot run it."""
    if measure := result.chosen.form.target.measure:
        measure(result.finished, Limits(), result.candidates.inputs.batches(1)[0])
    return not result.candidates.verdict(result.chosen).is_refused


def kept_names(source: Any, keep_float: Layers) -> frozenset[str]:
    """The names that `keep_float` stands for, in a Keras model or a file."""
    if keep_float is None:
        return frozenset()
    if not isinstance(source, keras.Model):
        names = (
            [keep_float] if isinstance(keep_float, str) or callable(keep_float) else [*keep_float]
        )
        if not all(isinstance(name, str) for name in names):
            raise ValueError("For a file, `keep_float` takes the layers' names in the report.")
        return frozenset(map(str, names))
    chosen = weights.chosen_layers(source, keep_float, argument="keep_float")
    if not chosen and callable(keep_float):
        raise ValueError("The predicate in `keep_float` chose no layer.")
    return frozenset(layer.name for layer in chosen)


def _require_present(program: Program, kept: frozenset[str]) -> None:
    if kept and not any(has_layer(op, kept) for _, op in program.ops()):
        present = list(dict.fromkeys(op.layer for _, op in program.ops()))
        raise ExportError(
            f"`keep_float` names {sorted(kept)}, and the file has no operator of those: they do "
            f"nothing at inference, or are folded into a neighbour. Name one of {present[:20]}."
        )
