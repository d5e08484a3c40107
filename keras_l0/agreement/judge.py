"""Decides whether a file is good, clearly worse than the model, or useless."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_l0._utils.arrays import Outputs
from keras_l0.agreement import outputs as agreement
from keras_l0.agreement.difference import EXACT, Difference, compare
from keras_l0.agreement.outputs import Agreement, OutputKind
from keras_l0.errors import ExportError

_POOLED_LIMITS = {
    "float16": 0.01,
    "int8_weights": 0.05,
    "dynamic": 0.1,
    "int16x8": 0.05,
    "int8": 0.1,
}
"""For outputs that cannot be judged by their job: the mean difference, as a share of the range."""
_HALF_ROUNDING = {"float16": 0.01, "bfloat16": 0.05}
"""How far a model that computes in 16 bits may be from its own weights run in float32."""


@dataclass(frozen=True)
class Verdict:
    """What a file's outputs are worth.

    Attributes:
        loss: How far the worst output falls short. From 1 on it is clearly worse than the model.
        is_refused: Whether the file is useless, or beyond the user's `tolerance`.
        finding: The figure that says so, as a sentence without its full stop.
    """

    agreement: dict[str, Agreement]
    difference: Difference
    loss: float
    is_refused: bool
    finding: str

    @property
    def is_worse(self) -> bool:
        return self.is_refused or self.loss > 1

    @property
    def worst_class(self) -> float:
        """The least share that the file finds of any class's clear examples."""
        shares = (found.worst_class for found in self.agreement.values())
        return min((share for share in shares if share is not None), default=1.0)

    def is_better_than(self, other: "Verdict") -> bool:
        """Whether this file is worth more cost than the `other`: it cures it, or does much to."""
        if self.is_refused != other.is_refused:
            return other.is_refused
        return other.is_worse and (not self.is_worse or self.loss < 0.7 * other.loss)


@dataclass(frozen=True)
class Judge:
    """Holds outputs against those of the user's model.

    Attributes:
        expected: The model's outputs for every batch.
        kinds: What each of them is, by its name.
        are_real: Whether the inputs are the user's. Made-up ones say nothing of the job.
        half_types: The 16-bit types that the model computes in.
        strays: For each batch, whether it has a stray input. By default none has.
        is_idle: Whether the model hardly responds to its inputs. It then has no job to fail at.
        held: For each batch, whether it set none of the file's ranges.
    """

    expected: Outputs
    kinds: dict[str, OutputKind]
    are_real: bool
    half_types: set[str]
    tolerance: float | None = None
    strays: np.ndarray | None = None
    is_idle: bool = False
    held: np.ndarray | None = None

    @property
    def _rounding(self) -> float:
        return max((_HALF_ROUNDING[name] for name in self.half_types), default=0)

    def require_same(self, outputs: Outputs) -> None:
        """For a float32 program. Quantization's wide limits must not hide a wrong conversion."""
        lenient = replace(self, tolerance=max(self.tolerance or 0, EXACT + self._rounding))
        if (verdict := lenient(outputs, None)).is_refused:
            raise ExportError(
                f"{verdict.finding}, so nothing was written. A layer that is random at inference, "
                "or that converts wrongly, can cause this. If the difference is acceptable, pass "
                "a larger `tolerance`."
            )

    def __call__(
        self, outputs: Outputs, quantize: str | None, chosen: Any = slice(None)
    ) -> Verdict:
        """The verdict on the outputs for the `chosen` batches.

        Its figures are from the held-out ones, unless only all together show that the file is poor.
        """
        whole = self._verdict(outputs, quantize, chosen)
        is_all = isinstance(chosen, slice) and whole.agreement
        if self.held is None or not self.held.any() or not is_all:
            return whole
        unseen = self._verdict([y[self.held] for y in outputs], quantize, self.held)
        worse = max(unseen, whole, key=lambda x: (x.is_refused, x.loss))
        shown = worse if worse.is_worse else unseen
        return replace(shown, difference=whole.difference, loss=worse.loss)

    def _verdict(self, outputs: Outputs, quantize: str | None, chosen: Any) -> Verdict:
        difference = compare(outputs, self.expected, chosen)
        found, worst, unjudged = {}, agreement.Finding(0, False, ""), []
        if [y.shape for y in outputs] != [y[chosen].shape for y in self.expected]:
            return Verdict(
                {}, difference, np.inf, True, "The file's outputs differ from Keras's in shape"
            )
        strays = np.zeros(len(self.expected[0]), bool) if self.strays is None else self.strays
        for (name, kind), got, wanted in zip(
            self.kinds.items(), outputs, self.expected, strict=True
        ):
            if not wanted.size or wanted.dtype.kind not in "biuf":
                continue
            found[name], finding = agreement.judge(
                got, wanted[chosen], kind, strays[chosen], self._rounding
            )
            if self.is_idle and finding.is_useless:
                found[name] = replace(found[name], verdict="worse")
                text = f"{finding.text}, though the model itself hardly responds to its inputs"
                finding = agreement.Finding(max(finding.loss, 1.01), False, text)
                unjudged.append(compare([got], [wanted], chosen).typical)
            if not (self.are_real and agreement.can_judge(got)):
                found[name] = replace(found[name], verdict="unjudged")
                unjudged.append(compare([got], [wanted], chosen).typical)
            elif (finding.is_useless, finding.loss) > (worst.is_useless, worst.loss):
                worst = replace(finding, text=f"The file's output {name!r} {finding.text}")

        size = difference.typical if quantize or self.half_types else difference.relative
        allowed = self.tolerance
        if allowed is None:
            allowed = (_POOLED_LIMITS[quantize] if quantize else EXACT) + self._rounding
            size = max(unjudged, default=0) if quantize else size
        if size > allowed:
            text = (
                f"The file's outputs differ from Keras's by {size:.2g} of their range, where "
                f"{allowed:g} is allowed"
            )
            return Verdict(found, difference, max(worst.loss, size / allowed), True, text)
        is_refused = worst.is_useless and self.tolerance is None and quantize is not None
        loss = max(worst.loss, 1.01 * worst.is_useless)
        return Verdict(found, difference, loss, is_refused, worst.text)
