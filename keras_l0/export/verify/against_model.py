"""Holds a build against the user's model, refuses a useless one, and says what to know of it."""

from dataclasses import dataclass
from typing import NamedTuple

import keras

from keras_l0._utils.arrays import Outputs
from keras_l0.agreement.judge import Verdict
from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.export.build import Build
from keras_l0.export.quantization.quantizer import CLIPS, Mend
from keras_l0.export.verify import advice, layer_errors
from keras_l0.tflite import litert

_TOO_FEW = (
    "The file's ranges come from {} example(s), too few to tell whether it does the model's job. "
    "It clips every value beyond theirs. Pass a few hundred real inputs as `samples`."
)
_STREAMS = (
    "The file keeps its state between calls, starting from zero. It was checked on the samples as "
    "one sequence. To reset it, make a new interpreter, or call `Reset()` in TFLite Micro."
)


class OwnRun(NamedTuple):
    """What TFLite Micro or the C gave for the batches of `Inputs.batches(most)`."""

    outputs: Outputs
    most: int


@dataclass(frozen=True)
class Verified:
    """How well a file does the model's job.

    Attributes:
        warnings: Those of the `notes` that must not be missed.
    """

    verdict: Verdict
    layer_errors: dict[str, float]
    notes: list[str]
    warnings: list[str]


def verify(model: keras.Model, built: Build, own_run: OwnRun | None) -> Verified:
    """Runs the finished program in LiteRT, and judges that and any run in its own runtime.

    Raises:
        ExportError: If it is useless, or beyond the user's `tolerance`.
    """
    candidates, form, inputs = built.candidates, built.chosen.form, built.candidates.inputs
    verdict = candidates.verdict(built.chosen)
    worst = verdict if own_run is None else _worse_of(built, verdict, own_run)
    errors, warnings = {}, advice.if_never_cut(model)
    if form.quantize:
        batches = inputs.batches(litert.few(built.program))
        errors = layer_errors.measure(candidates.quantizer.floats, built.finished.runnable, batches)
    if worst.is_worse:
        cause = advice.explain(candidates, built.chosen, errors) if form.quantize else ""
        if worst.is_refused:
            raise ExportError(
                f"{worst.finding}, so nothing was written. {cause} To have the file all the same, "
                "pass a larger `tolerance`, such as 1."
            )
        warnings.append(f"{worst.finding}. {cause}".strip())
    if form.is_calibrated and any(x.verdict == "unjudged" for x in verdict.agreement.values()):
        warnings.append(_TOO_FEW.format(len(inputs.examples[0])))
    notes = [*warnings, *inputs.notes, *_on_mends(built), *_on_ends(built)]
    notes += [*built.finished.notes, *built.floats.notes]
    return Verified(verdict, errors, notes, warnings)


def _worse_of(built: Build, verdict: Verdict, own_run: OwnRun) -> Verdict:
    """The own run has seen fewer samples, so it counts only if LiteRT does better on those."""
    judge, inputs = built.candidates.judge, built.candidates.inputs
    quantize, chosen = built.chosen.form.quantize, inputs.chosen(own_run.most)
    if (there := judge(own_run.outputs, quantize, chosen)).is_worse:
        outputs = litert.run(built.finished.runnable, inputs.batches(own_run.most))
        here = judge(outputs, quantize, chosen)
        if there.is_refused > here.is_refused or there.loss > here.loss + 1:
            return max(verdict, there, key=lambda x: (x.is_refused, x.loss))
    return verdict


def _on_mends(built: Build) -> list[str]:
    """A note for each mend, and one on what they cost or what the budget had no room for."""
    candidates, chosen = built.candidates, built.chosen
    notes = [mend.value for mend in Mend if mend in chosen.mends]
    if size := built.forgone_bytes:
        return [
            f"A more exact file takes {size:,} bytes, which is over the model's budget.",
            *notes,
        ]
    if chosen.mends - CLIPS and not chosen.widths:
        plain = candidates.finished(candidates.mended(chosen, among=CLIPS))
        estimate = chosen.form.target.estimate
        if (more := estimate(built.finished, Limits()).bytes - estimate(plain, Limits()).bytes) > 0:
            notes.append(f"That takes {more:,} more bytes, which a `Budget` may not have counted.")
    return notes


def _on_ends(built: Build) -> list[str]:
    graph, notes = built.program.main, []
    names = ", ".join(tensor.name for tensor in graph.inputs + graph.outputs if tensor.is_float)
    if built.chosen.form.int8_io and names:
        notes.append(f"Still float32, as it holds ids or codes that int8 would round: {names}.")
    is_file = built.chosen.form.target.runtime != "c"
    return notes + [_STREAMS] * (is_file and built.candidates.inputs.is_stream)
