"""Runs TensorFlow's converter, with builtin operators only and never its sparsity flag."""

import re
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_l0._utils import quiet
from keras_l0.export import naming, tracing
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.export.inputs import Inputs
from keras_l0.model import internals


class Converter:
    """Traces a model once, and converts that trace.

    Attributes:
        floats: The float32 file. Its signature names the model's inputs and outputs.
    """

    def __init__(self, model: keras.Model, inputs: Inputs) -> None:
        self._model, self._inputs = model, inputs
        try:
            self._function, self._output_names = tracing.trace(model, inputs)
        except Exception as error:
            raise ExportError(_explain(model, None, str(error))) from error
        self._scopes = naming.Scopes(self._function, model.name)
        self.floats = self._convert()

    def to_int8(self, per_channel: bool) -> File:
        """The file that computes in int8. The converter crashes on a model with a loop."""
        return self._convert(
            optimizations=[tf.lite.Optimize.DEFAULT],
            representative_dataset=self._inputs.batches,
            _experimental_disable_per_channel=not per_channel,
        )

    def _convert(self, **settings: Any) -> File:
        try:
            with quiet.converter_silenced():
                converter = tf.lite.TFLiteConverter.from_concrete_functions([self._function])
                for name, value in settings.items():
                    setattr(converter, name, value)
                file = File(converter.convert())
        except Exception as error:
            raise ExportError(_explain(self._model, self._scopes, str(error))) from error
        self._scopes.restore(file)
        file.set_signature(self._inputs.signature.names, self._output_names)
        return file


def with_int8_ends(file: File) -> list[str]:
    """Makes the file take and give int8 in place. Returns the names of the ends that stay float."""
    graph, (signature,) = file.main, file.model.signatureDefs
    for place, index in enumerate(graph.inputs):
        readers = graph.readers(index)
        if graph.dtype(index) == np.float32 and {*map(graph.name, readers)} == {"QUANTIZE"}:
            graph.inputs[place] = readers[0].outputs[0]
            graph.operators.remove(readers[0])
            for other in readers[1:]:
                other.inputs = [graph.inputs[place]]
    for place, index in enumerate(graph.outputs):
        last = graph.producer(index, "DEQUANTIZE")
        if last is not None and graph.dtype(last.inputs[0]) == np.int8:
            graph.outputs[place] = last.inputs[0]
    graph.drop_unread()
    inputs, outputs = ([x.name for x in ends] for ends in (signature.inputs, signature.outputs))
    file.set_signature(inputs, outputs)
    ends = zip([*inputs, *outputs], [*graph.inputs, *graph.outputs], strict=True)
    return [name for name, index in ends if graph.dtype(index) == np.float32]


def _explain(model: keras.Model, scopes: naming.Scopes | None, log: str) -> str:
    log = quiet.without_colour(log)
    operations = sorted(set(re.findall(r"'tf\.(\w+)' op", log)))
    if not operations or scopes is None:
        lines = [line.strip() for line in log.splitlines() if line.strip()]
        return f"Model {model.name!r} does not convert to TFLite: {' '.join(lines[-6:])[:800]}"
    culprits = scopes.around(operations)
    layers = [x.name for x in internals.walk(model)[1:] if x.name in culprits]
    place = f" (in layer {', '.join(map(repr, layers))})" if layers else ""
    return (
        f"TFLite has no builtin operator for {', '.join(operations)}{place} as the model uses it. "
        "Replace it, or export the part of the model without it. If an input has a size of None, "
        "fixing that size may also help."
    )
