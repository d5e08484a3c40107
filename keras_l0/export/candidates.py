"""The files that one float32 program can become, each judged against the user's model."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from keras_l0.agreement.difference import Difference
from keras_l0.errors import ExportError
from keras_l0.export.form import Form
from keras_l0.export.frontend import complex_numbers, volumes
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization import exact, mending
from keras_l0.export.quantization.quantizer import AT_THE_ENDS, Mend, Mends, Quantizer
from keras_l0.export.targets import Built
from keras_l0.export.verify import holding_out, idleness
from keras_l0.export.verify.judge import Judge, Verdict
from keras_l0.ir import Op, Program
from keras_l0.tflite import litert
from keras_l0.tflite.passes import Job, loops


@dataclass(frozen=True)
class Recipe:
    """All that decides what a float32 program becomes.

    Attributes:
        kept: The names of the layers that stay in float32.
    """

    form: Form
    kept: frozenset[str] = frozenset()
    plan: Mends = frozenset()

    def is_kept(self, op: Op) -> bool:
        return op.is_exact or has_layer(op, self.kept)


def has_layer(op: Op, names: Collection[str]) -> bool:
    return any(name in names for path in op.layers for name in path.split("/"))


class Candidates:
    """Calibrates once, however many recipes are tried."""

    def __init__(self, program: Program, inputs: Inputs, judge: Judge, form: Form) -> None:
        program = program.copy()
        if form.target.is_static:
            complex_numbers.lower(program)
            volumes.lower(program)
        if form.target.is_static or form.is_calibrated:
            loops.fix_shapes(program)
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
        self._verdicts: dict[Recipe, Verdict] = {}
        self._latest: dict[Recipe, Built] = {}

    def quantized(self, recipe: Recipe) -> Program:
        form = recipe.form

        def stays_float(op: Op) -> bool:
            return op.kind in form.target.float_only or recipe.is_kept(op)

        return self.quantizer(form.quantize, recipe.plan, stays_float, form.int8_io)

    def built(self, recipe: Recipe) -> Built:
        """The program after quantization and the target's passes."""
        if recipe not in self._latest:
            self._latest.clear()
            form, program = recipe.form, self.quantized(recipe)
            per_channel = Mend.CHANNEL_SCALES in recipe.plan
            job = Job(
                self.inputs,
                form.quantize,
                form.sparse,
                form.has_sparse_kernels,
                per_channel,
                recipe.is_kept,
            )
            for rewrite in form.target.passes:
                rewrite(program, job)
            self._latest[recipe] = Built(
                program, job.twin or program, [*job.weights.values()], job.notes
            )
        return self._latest[recipe]

    def verdict(self, recipe: Recipe) -> Verdict:
        """On the finished file, in LiteRT."""
        if recipe.form.is_calibrated:
            return self._judged(self.built(recipe).runnable, recipe)
        if recipe not in self._verdicts:
            self._verdicts[recipe] = self._judged(self.built(recipe).runnable, recipe)
        return self._verdicts[recipe]

    def trial(self, recipe: Recipe) -> Verdict:
        """The same for a recipe that may be dropped. Passes change no integer arithmetic."""
        if recipe not in self._verdicts:
            try:
                is_ready = recipe.form.is_calibrated
                program = self.quantized(recipe) if is_ready else self.built(recipe).runnable
                self._verdicts[recipe] = self._judged(program, recipe)
            except ExportError as error:
                return Verdict({}, Difference(*[math.inf] * 3), math.inf, True, str(error))
        return self._verdicts[recipe]

    def mended(self, recipe: Recipe, among: Mends = frozenset(Mend)) -> Recipe:
        """The recipe with the mends that measure better."""
        mends = self.quantizer.mends(recipe.form.quantize) & among
        mends -= AT_THE_ENDS if recipe.form.int8_io else frozenset()
        mends -= recipe.form.target.barred_mends(self.quantizer.floats.main)
        if not mends:
            return replace(recipe, plan=frozenset())
        trial = functools.cache(lambda plan: self.trial(replace(recipe, plan=plan)))
        return replace(recipe, plan=mending.choose(mends, trial))

    def _judged(self, program: Program, recipe: Recipe) -> Verdict:
        return self.judge(litert.run(program, self.inputs.batches()), recipe.form.quantize)
