"""Builds cuts of one model as export will, and says what they cost."""

import hashlib
from typing import Any

import keras

from keras_l0.agreement.judge import Judge, Verdict
from keras_l0.costs import Costs, Limits
from keras_l0.export import requirements
from keras_l0.export.build import Build, BuildOptions, build
from keras_l0.export.form import Form
from keras_l0.export.frontend import inputs
from keras_l0.export.frontend.cache import CachedFrontend
from keras_l0.model import weights
from keras_l0.tflite import litert

_EXAMPLES = 128
"""Enough to tell whether a file needs mends, which add to its size."""


class Meter:
    """It knows a model by its weights, so all that it is shown must have the same layers."""

    def __init__(self, form: Form, limits: Limits, samples: Any) -> None:
        requirements.require_backend("A limit in bytes, RAM or time")
        self._form, self._limits, self._samples = form, limits, samples
        self._cache = CachedFrontend(form.target.has_cells)
        self._inputs: inputs.Inputs | None = None
        self._estimated: dict[bytes, Costs] = {}
        self._measured: dict[bytes, Costs] = {}
        self._latest: dict[bytes, Build] = {}

    def estimated(self, model: keras.Model) -> Costs:
        """Without running the file."""
        if (key := _digest(model)) not in self._estimated:
            finished = self._built(model, key).finished
            self._estimated[key] = self._form.target.estimate(finished, self._limits)
        return self._estimated[key]

    def measured(self, model: keras.Model) -> Costs:
        """In the emulator or in TFLite Micro, where that tells more."""
        if (measure := self._form.target.measure) is None:
            return self.estimated(model)
        if (key := _digest(model)) not in self._measured:
            built = self._built(model, key)
            (batch,) = built.candidates.inputs.batches(1)
            self._measured[key] = measure(built.finished, self._limits, batch)
        return self._measured[key]

    def judge(self, model: keras.Model) -> Judge:
        """What holds a file against the float32 outputs of this model."""
        return self._built(model, _digest(model)).candidates.judge

    def verdict(self, model: keras.Model, judge: Judge) -> Verdict:
        """On the model's file. The `judge` must have seen the same samples."""
        built = self._built(model, _digest(model))
        outputs = litert.run(built.finished.runnable, built.candidates.inputs.batches())
        return judge(outputs, self._form.quantize)

    def _built(self, model: keras.Model, key: bytes) -> Build:
        if self._inputs is None:
            is_static = self._form.target.is_static
            self._inputs = inputs.describe(model, self._samples, is_static, _EXAMPLES)
        if key not in self._latest:
            self._latest = {key: build(model, self._inputs, BuildOptions(self._form), self._cache)}
        return self._latest[key]


def _digest(model: keras.Model) -> bytes:
    digest = hashlib.sha256()
    for values in map(weights.read, model.weights):
        digest.update(repr(values.shape).encode() + values.tobytes())
    return digest.digest()
