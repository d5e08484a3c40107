"""Decides whether C needs layers in int16 or float32, and which."""

from contextlib import suppress
from dataclasses import replace

from keras_l0.agreement.judge import Judge, Verdict
from keras_l0.agreement.outputs import RELATIVE, WORSE, OutputKind
from keras_l0.errors import ExportError
from keras_l0.export.candidates import Candidate, Candidates
from keras_l0.export.quantization import widening
from keras_l0.export.quantization.mending import FINE
from keras_l0.export.quantization.quantizer import Mend
from keras_l0.export.quantization.widening import Widths

_MANY_DECISIONS = 4.5
"""The loss at which 5% of the decisions change. Fewer are close ones, which cost little accuracy,
while int16 doubles a layer's RAM and more than doubles its time."""


def _is_coarse(verdict: Verdict, judge: Judge) -> bool:
    """Whether it is useless, or gives numbers that are well off, and not only other decisions."""
    if verdict.is_refused or judge.is_idle or judge.tolerance is not None:
        return verdict.is_refused
    return any(
        found.error > FINE * WORSE or (found.relative_error or 0) > RELATIVE
        for name, found in verdict.agreement.items()
        if judge.kinds[name] is OutputKind.VALUES and found.verdict != "unjudged"
    )


def is_poor(candidates: Candidates, chosen: Candidate) -> bool:
    """Whether it is coarse, or changes many of a classifier's decisions."""
    judge, verdict = candidates.judge, candidates.trial(chosen)
    may_flip = judge.is_idle or judge.tolerance is not None
    return _is_coarse(verdict, judge) or (not may_flip and verdict.loss >= _MANY_DECISIONS)


def widened(candidates: Candidates, chosen: Candidate) -> Candidate | None:
    """All layers in the first type that does the job, and then as many narrowed as can be.

    Many changed decisions of a classifier are worth int16, but not float32. None if no widening is
    needed, or none helps.
    """
    if not is_poor(candidates, chosen):
        return None
    judge, before = candidates.judge, candidates.trial(chosen)
    layers = list(dict.fromkeys(op.layer for _, op in candidates.quantizer.floats.ops()))
    base = replace(chosen, form=replace(chosen.form, int8_io=False))
    start = candidates.mended(replace(base, widths=Widths(int16=frozenset(layers))))
    if _is_coarse(before, judge) and _is_coarse(candidates.trial(start), judge):
        widest = Widths(float32=frozenset(layers))
        start = replace(base, mends=frozenset({Mend.CHANNEL_SCALES}), widths=widest)
    after = candidates.trial(start)
    if _is_coarse(after, judge) or (after.is_worse and not _is_coarse(before, judge)):
        return None

    def is_as_good(widths: Widths) -> bool:
        verdict = candidates.trial(replace(start, widths=widths))
        return not _is_coarse(verdict, judge) and widening.is_as_good(verdict, after)

    found = replace(start, widths=widening.narrowest(start.widths, layers, is_as_good))
    with suppress(ExportError):  # An operator may have no kernel in the wider type.
        candidates.finished(found)
        return found
    return None
