"""Says why a file is poor or large, and which remedies were tried and help."""

from collections.abc import Iterator
from dataclasses import replace

import keras
import numpy as np

from keras_l0.export.candidates import Candidate, Candidates
from keras_l0.export.quantization.quantizer import Mend
from keras_l0.model import weights
from keras_l0.regularizers import L0L2, Attached

_FINER = {
    "int8": ("int16x8", "dynamic", "int8_weights"),
    "int16x8": ("dynamic", "int8_weights"),
    "dynamic": ("int8_weights", "float16"),
    "int8_weights": ("float16",),
}
_SUSPECTS = 3
_MOST_REMEDIES = 2
_FEW_ZEROS = 0.01


def if_never_cut(model: keras.Model) -> list[str]:
    """A warning for a model that has the l0 penalty, and hardly a zero where that acts."""
    zeros = total = 0
    for weight in model.weights:
        penalty = getattr(weight, "regularizer", None)
        penalty = penalty.added if isinstance(penalty, Attached) else penalty
        if isinstance(penalty, L0L2) and penalty.l0:
            zeros += int(np.sum(weights.read(weight) == 0))
            total += weights.size(weight)
    if zeros >= _FEW_ZEROS * total:
        return []
    return [
        f"Model {model.name!r} has the l0 penalty but was never cut: {zeros:,} of its {total:,} "
        "penalized weights are zero. The penalty only makes weights small, and the file stores a "
        "small weight like any other. Call `keras_l0.prune(model, compression=...)` first."
    ]


def explain(candidates: Candidates, candidate: Candidate, layer_errors: dict[str, float]) -> str:
    """Whole sentences, to follow the figure."""
    quantizer, sentences = candidates.quantizer, []
    inputs = {tensor.name for tensor in quantizer.floats.main.inputs}
    suspects = sorted(layer_errors, key=layer_errors.__getitem__, reverse=True)
    if suspects:
        place = "at input" if suspects[0] in inputs else "in layer"
        sentences.append(f"Most of the error arises {place} {suspects[0]!r}.")
    if Mend.CLIP_STRAYS in quantizer.mends(candidate.form.quantize):
        seen = quantizer.observed
        sentences.append(
            f"{seen.strays.sum():,} of the samples have values far beyond the others at input "
            f"{seen.stray_input!r}: if those are faults, leave them out."
        )
    layers = [name.rpartition("/")[2] for name in suspects if name not in inputs][:_SUSPECTS]
    helping = []
    for text, others in _remedies(candidate, layers):
        for other in others:
            if not candidates.trial(candidates.mended(other)).is_worse:
                helping.append(text or f"keep_float={sorted(other.kept)!r}")
                break
        if len(helping) == _MOST_REMEDIES:
            break
    if not helping and candidate.form.target.runtime == "c":
        return " ".join([*sentences, "Name more layers in `keep_float`, to have them in float32."])
    if not helping:
        return " ".join(
            [*sentences, "No quantized form that was tried does better: pass quantize=None."]
        )
    return " ".join([*sentences, f"On these samples it is cured by {', or by '.join(helping)}."])


def _remedies(candidate: Candidate, layers: list[str]) -> Iterator[tuple[str, list[Candidate]]]:
    """What to say, and candidates of which any that helps will do. The cheapest come first."""
    form = candidate.form
    is_c = form.target.runtime == "c"
    if form.int8_io and not is_c:
        text = (
            "leaving out `int8_io`, which lets the scaling at the ends run in float32 (to keep "
            "int8 ends, move that scaling out of the model and into the firmware)"
        )
        yield text, [replace(candidate, form=replace(form, int8_io=False))]
    if is_c:  # It has float32 ends with either remedy.
        candidate = replace(candidate, form=(form := replace(form, int8_io=False)))
    counts = range(1, len(layers) + 1)
    yield "", [replace(candidate, kept=candidate.kept | set(layers[:count])) for count in counts]
    for quantize in _FINER.get(form.quantize or "", ()):
        if quantize not in form.target.refuses and (quantize == "int16x8" or not is_c):
            text = f"quantize={quantize!r}" + " without `int8_io`" * form.int8_io
            yield text, [replace(candidate, form=replace(form, quantize=quantize, int8_io=False))]
