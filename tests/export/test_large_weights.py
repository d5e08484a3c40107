"""Large weights bypass the converter, which must change nothing in the file."""

import keras
import numpy as np
import pytest
from export.tools import normal
from helpers import randomize
from keras import layers

from keras_l0.export.frontend import converter, inputs, large_weights, tracing
from keras_l0.tflite import litert


class Tied(keras.Layer):
    def build(self, shape):
        self.kernel = self.add_weight(shape=(shape[-1], shape[-1]))

    def call(self, x):
        return keras.ops.relu(x @ self.kernel) @ keras.ops.transpose(self.kernel)


def dense(activation="relu"):
    return layers.Dense(12, activation)


# Each has the number of stand-ins in each run of the converter.
CASES = {
    "square kernels": ((12,), lambda: [dense(), dense(), dense(None)], [3]),
    "a sequence": ((5, 12), lambda: [dense(), dense()], [2]),
    "a table": ((5,), lambda: [layers.Embedding(12, 12), dense()], [2]),
    "a scale after": ((12,), lambda: [dense(), dense(None), layers.BatchNormalization()], [2, 1]),
    "an offset before": ((12,), lambda: [layers.Rescaling(1, 0.5), dense()], [0]),
    "an offset before an idle layer": (
        (1, 12),
        lambda: [layers.Rescaling(1, 0.5), layers.GlobalAveragePooling1D(keepdims=True), dense()],
        [0],
    ),
    "a linear layer before": ((12,), lambda: [dense(None), dense()], [1]),
    "tied weights": ((12,), lambda: [Tied()], [0]),
    "a convolution": ((4, 4, 6), lambda: [layers.Conv2D(6, 3)], [0]),
    "a loop": ((5, 12), lambda: [layers.SimpleRNN(12)], [0]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_program_is_the_one_that_constants_give(name, monkeypatch):
    shape, stack, wanted = CASES[name]
    is_ids = name == "a table"
    source = keras.Input(shape, dtype="int32" if is_ids else "float32")
    model = randomize(keras.Sequential([source, *stack()]))
    x = np.arange(40).reshape(8, 5) % 12 if is_ids else normal(8, *shape)
    given = inputs.describe(model, x, is_static=False)
    plain = converter.convert(model, given)

    counts, convert = [], large_weights._Converter.convert

    def counted(self):
        content = convert(self)
        counts.append(len(self.stand_ins))
        return content

    monkeypatch.setattr(large_weights._Converter, "convert", counted)
    monkeypatch.setattr(tracing, "_LARGE", 100)
    program = converter.convert(model, given)
    assert counts == wanted
    found, expected = ([(op.kind, op.layers) for op in y.main.ops] for y in (program, plain))
    assert found == expected
    np.testing.assert_array_equal(*(litert.run(y, given.batches()) for y in (program, plain)))
