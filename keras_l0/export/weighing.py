"""What the exported model would cost, for a search that tries many models."""

import hashlib
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from keras_l0._utils import quiet
from keras_l0.c import compiler, lowering
from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.export import export_tflite, pipeline
from keras_l0.export.candidates import Candidates, Recipe
from keras_l0.export.form import Form
from keras_l0.export.frontend import cache, source
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.targets import Built, Cost, c
from keras_l0.export.verify.judge import Judge, Verdict
from keras_l0.export.verify.kinds import kinds_of
from keras_l0.model import internals, weights
from keras_l0.surgery import shrinking
from keras_l0.tflite import litert

_EXAMPLES = 128
"""Enough to tell whether a file needs mends, which add to its size."""


class Scale:
    """Weighs cuts of one model. It refuses no file: a search tries cuts that leave a model dead."""

    def __init__(self, form: Form, samples: Any) -> None:
        self._form, self._samples, self._convert = form, samples, cache.Cache()
        self._inputs: Inputs | None = None
        self._estimated: dict[bytes, Cost] = {}
        self._measured: dict[bytes, Cost] = {}
        self._latest: dict[bytes, tuple[Built, Judge]] = {}
        self._shrinks_plainly = False

    def __call__(self, model: keras.Model) -> Cost:
        """The target's estimate."""
        if (key := _digest(model)) not in self._estimated:
            self._estimated[key] = self._form.target.cost(self._built(model, key).program)
        return self._estimated[key]

    def measured(self, model: keras.Model, cpu: str | None) -> Cost:
        if (measure := self._form.target.measure) is None:
            return self(model)
        if (key := _digest(model)) not in self._measured:
            self._measured[key] = measure(self._built(model, key), self._inputs_for(model), cpu)
        return self._measured[key]

    def can_keep(self, model: keras.Model, promise: Limits) -> bool:
        """Whether the C can be within these limits, if it trades one of its costs for another."""
        if self._form.target is not c.C:
            return False
        network = lowering.lower(self._built(model, _digest(model)).program, True)
        try:
            compiler.compile(network, promise)
        except compiler.OverLimit:
            return False
        return True

    def judge(self, model: keras.Model) -> Judge:
        """What holds a file against the float32 outputs of this model."""
        return self._made(model, _digest(model))[1]

    def verdict(self, model: keras.Model, judge: Judge | None = None) -> Verdict:
        """On the model's file. Another model's `judge` must have seen the same samples."""
        built, own = self._made(model, _digest(model))
        outputs = litert.run(built.runnable, self._inputs_for(model).batches())
        return (judge or own)(outputs, self._form.quantize)

    def _inputs_for(self, model: keras.Model) -> Inputs:
        self._inputs = self._inputs or export_tflite.inputs_for(
            model, self._samples, self._form, _EXAMPLES
        )
        return self._inputs

    def _built(self, model: keras.Model, key: bytes) -> Built:
        return self._made(model, key)[0]

    def _made(self, model: keras.Model, key: bytes) -> tuple[Built, Judge]:
        export_tflite.require_tensorflow()
        if key not in self._latest:
            with quiet.logs_dropped("tensorflow", export_tflite.RETRACING):
                self._latest = {key: self._build(source.exportable(model))}
        return self._latest[key]

    def _build(self, model: keras.Model) -> tuple[Built, Judge]:
        form, inputs = self._form, self._inputs_for(model)
        floats, errors = self._floats(model, inputs), []
        for program in pipeline.with_and_without_loops(floats, inputs, form, self._convert):
            try:
                wanted = litert.run(program, inputs.batches(None if form.quantize else 1))
                strays = np.zeros(len(wanted[0]), bool)
                kinds = kinds_of(program.main, model)
                judge = Judge(wanted, kinds, inputs.are_real, set(), None, strays)
                candidates = Candidates(program, inputs, judge, form)
                recipe = candidates.mended(Recipe(form))
                if form.target.skips_zeros and candidates.trial(recipe).is_worse:
                    # As `export_c` does, it takes float32 ends if those do better.
                    other = candidates.mended(Recipe(replace(form, int8_io=False)))
                    is_better = candidates.trial(other).is_better_than(candidates.trial(recipe))
                    recipe = other if is_better else recipe
                return candidates.built(recipe), candidates.judge
            except ExportError as error:
                errors.append(error)
        raise errors[0]

    def _floats(self, model: keras.Model, inputs: Inputs) -> source.Source:
        """Once one cut has shrunk plainly, the others need no smaller Keras model."""
        values = shrinking.live_weights(model) if self._shrinks_plainly else None
        if values and (program := self._convert.refilled(values, model, inputs)):
            return source.Source(model, program, is_whole=False)
        found = source.smallest(model, inputs, self._convert)
        before, after = ([x.name for x in internals.walk(y)] for y in (model, found.model))
        self._shrinks_plainly |= not found.is_whole and before == after
        return found


def _digest(model: keras.Model) -> bytes:
    digest = hashlib.sha256()
    for values in map(weights.read, model.weights):
        digest.update(repr(values.shape).encode() + values.tobytes())
    return digest.digest()
