"""The size of the file that export would write, for a search that tries many models."""

import hashlib
from typing import Any

import keras
import numpy as np

from keras_l0._utils import quiet
from keras_l0.export import api, pipeline
from keras_l0.export.candidates import Candidates, Recipe
from keras_l0.export.errors import ExportError
from keras_l0.export.form import Form
from keras_l0.export.frontend import cache, source
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.targets import Cost
from keras_l0.export.verify import litert
from keras_l0.export.verify.judge import Judge, kinds_of
from keras_l0.model import internals, weights
from keras_l0.surgery import shrinking

_EXAMPLES = 128
"""Enough to tell whether a file needs mends, which add to its size."""


class Scale:
    """Weighs cuts of one model. It refuses no file: a search tries cuts that leave a model dead."""

    def __init__(self, form: Form, samples: Any) -> None:
        self._form, self._samples, self._convert = form, samples, cache.Cache()
        self._inputs: Inputs | None = None
        self._known: dict[bytes, Cost] = {}
        self._shrinks_plainly = False

    def __call__(self, model: keras.Model) -> Cost:
        api.require_tensorflow()
        digest = hashlib.sha256()
        for values in map(weights.read, model.weights):
            digest.update(repr(values.shape).encode() + values.tobytes())
        if (key := digest.digest()) not in self._known:
            with quiet.logs_dropped("tensorflow", api.RETRACING):
                self._known[key] = self._weigh(source.exportable(model))
        return self._known[key]

    def _weigh(self, model: keras.Model) -> Cost:
        form = self._form
        inputs = self._inputs = self._inputs or api.inputs_for(
            model, self._samples, form, _EXAMPLES
        )
        floats, errors = self._floats(model, inputs), []
        for program in pipeline.with_and_without_loops(floats, inputs, form, self._convert):
            try:
                wanted = litert.run(program, inputs.batches(None if form.quantize else 1))
                strays = np.zeros(len(wanted[0]), bool)
                judge = Judge(wanted, kinds_of(program.main), inputs.are_real, set(), None, strays)
                candidates = Candidates(program, inputs, judge, form)
                return form.target.cost(candidates.built(candidates.mended(Recipe(form))).program)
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
