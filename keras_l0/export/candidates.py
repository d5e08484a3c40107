"""The files that one float32 program can become, each judged against the model's outputs."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from keras_l0.agreement.difference import Difference
from keras_l0.agreement.judge import Judge, Verdict
from keras_l0.errors import ExportError
from keras_l0.export.form import Form
from keras_l0.export.frontend import complex_numbers, volumes
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization import exact, holding_out, idleness, mending
from keras_l0.export.quantization.quantizer import AT_THE_ENDS, Mend, Mends, Quantizer
from keras_l0.export.quantization.widening import Widths
from keras_l0.export.targets import Finished
from keras_l0.ir import Op, Program
from keras_l0.ir.cells import RECURRENT
from keras_l0.tflite import litert
from keras_l0.tflite.passes import PassContext, loops, upsampling

_WIDE_VALUES, _FEWEST_WIDE = 2**25, 128
"""LiteRT is slow in int16, so a large model's widths are tried on only some of the samples."""


@dataclass(frozen=True)
class Candidate:
    """All that decides what a float32 program becomes.

    Attributes:
        kept: The names of the layers that stay in float32.
        widths: The layers that export itself has widened.
    """

    form: Form
    kept: frozenset[str] = frozenset()
    mends: Mends = frozenset()
    widths: Widths = field(default_factory=Widths)

    def is_kept(self, op: Op) -> bool:
        return op.is_exact or op.layer in self.widths.float32 or has_layer(op, self.kept)


def has_layer(op: Op, names: Collection[str]) -> bool:
    return any(name in names for path in op.layers for name in path.split("/"))


class Candidates:
    """Calibrates once, however many candidates are tried."""

    def __init__(self, program: Program, inputs: Inputs, judge: Judge, form: Form) -> None:
        program = program.copy()
        if form.target.is_static:
            complex_numbers.lower(program)
            volumes.lower(program)
        if form.target.is_static or form.is_calibrated:
            loops.fix_shapes(program)
        if form.target.runtime == "c":  # A resize has a kernel for int16, and a tile has none.
            upsampling.replace_tiles(program)
        exact.mark_spectra(program.main)
        if form.is_calibrated:
            exact.mark_curves(program, form.target.float_only)
            exact.mark_masks(program.main)
        count = len(batches := inputs.batches())
        examples = [x.reshape(count, x.size // count) for x in inputs.examples]
        held = holding_out.choose([*examples, *judge.expected] if form.is_calibrated else examples)
        held = np.pad(held, (0, len(inputs.others)))
        self.inputs, self.quantizer = inputs, Quantizer(program, batches + inputs.others, held)
        if form.is_calibrated:
            judge = replace(judge, strays=self.quantizer.observed.strays[:count], held=held[:count])
        if form.quantize and judge.are_real:
            is_idle = idleness.is_idle(program, inputs.batches(), judge.expected)
            judge = replace(judge, is_idle=is_idle)
        self.judge = judge
        values = sum(tensor.size for tensor in program.main.tensors())
        self._most_wide = max(_WIDE_VALUES // max(values, 1), _FEWEST_WIDE)
        self._verdicts: dict[Candidate, Verdict] = {}
        self._latest: dict[Candidate, Finished] = {}

    def quantized(self, candidate: Candidate) -> Program:
        form = candidate.form

        def stays_float(op: Op) -> bool:
            is_kept = candidate.is_kept(op) and op.kind != RECURRENT
            return op.kind in form.target.float_only or is_kept

        def own_type(op: Op) -> str | None:
            if form.target.runtime == "c" and op.kind == "GATHER" and op.inputs[0].is_constant:
                return "int8"  # An embedding is weights, which are int8 beside int16 too.
            is_kept_cell = op.kind == RECURRENT and candidate.is_kept(op)  # It has nothing finer.
            return "int16x8" if is_kept_cell or op.layer in candidate.widths.int16 else None

        return self.quantizer(form.quantize, candidate.mends, stays_float, form.int8_io, own_type)

    def finished(self, candidate: Candidate) -> Finished:
        """The program after quantization and the target's passes."""
        if candidate not in self._latest:
            self._latest.clear()
            form, program = candidate.form, self.quantized(candidate)
            per_channel = Mend.CHANNEL_SCALES in candidate.mends
            inputs = self.inputs
            context = PassContext(
                inputs.batches,
                inputs.fixed_batch,
                inputs.output_names,
                form.quantize,
                form.sparse,
                form.has_sparse_kernels,
                per_channel,
                candidate.is_kept,
            )
            for rewrite in form.target.passes:
                rewrite(program, context)
            weights = list(context.weights.values())
            finished = Finished(program, context.twin or program, weights, context.notes)
            if form.target.runtime == "c":
                _ = finished.network  # So that what has no kernel is refused here.
            self._latest[candidate] = finished
        return self._latest[candidate]

    def verdict(self, candidate: Candidate) -> Verdict:
        """On the finished file, in LiteRT."""
        if candidate.form.is_calibrated:
            return self._judged(self.finished(candidate).runnable, candidate)
        if candidate not in self._verdicts:
            self._verdicts[candidate] = self._judged(self.finished(candidate).runnable, candidate)
        return self._verdicts[candidate]

    def trial(self, candidate: Candidate) -> Verdict:
        """The same for a candidate that may be dropped. Passes change no integer arithmetic."""
        if candidate not in self._verdicts:
            try:
                is_ready = candidate.form.is_calibrated
                program = (
                    self.quantized(candidate) if is_ready else self.finished(candidate).runnable
                )
                most = self._most_wide if candidate.widths else None
                self._verdicts[candidate] = self._judged(program, candidate, most)
            except ExportError as error:
                return Verdict({}, Difference(*[math.inf] * 3), math.inf, True, str(error))
        return self._verdicts[candidate]

    def mended(self, candidate: Candidate, among: Mends = frozenset(Mend)) -> Candidate:
        """The candidate with the mends that measure better."""
        mends = self.quantizer.mends(candidate.form.quantize) & among
        mends -= AT_THE_ENDS if candidate.form.int8_io else frozenset()
        mends -= candidate.form.target.barred_mends(self.quantizer.floats.main)
        if not mends:
            return replace(candidate, mends=frozenset())
        trial = functools.cache(lambda plan: self.trial(replace(candidate, mends=plan)))
        return replace(candidate, mends=mending.choose(mends, trial))

    def _judged(self, program: Program, candidate: Candidate, most: int | None = None) -> Verdict:
        """On all the batches, or on up to `most`."""
        chosen = self.inputs.chosen(most)
        outputs = litert.run(program, self.inputs.batches(most))
        is_all = len(chosen) == len(self.inputs.chosen(None))
        return self.judge(outputs, candidate.form.quantize, slice(None) if is_all else chosen)
