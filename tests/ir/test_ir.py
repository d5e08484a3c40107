"""The typed graph loses nothing of a file."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from export.tools import normal, run_file
from keras import layers

from keras_l0 import ir


@pytest.mark.parametrize("is_int8", [False, True])
def test_a_stock_file_computes_the_same_after_reading_and_writing(path, is_int8):
    stack = [layers.Conv2D(4, 3, 2, "same", activation="relu6"), layers.AveragePooling2D(2)]
    stack += [layers.LeakyReLU(0.1), layers.Flatten(), layers.Dense(3, "softmax")]
    model, x = keras.Sequential([keras.Input((9, 9, 2)), *stack]), normal(16, 9, 9, 2)
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    if is_int8:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([row[None]] for row in x)
    path.write_bytes(converter.convert())
    wanted, content = run_file(path, x), ir.write(ir.read(path.read_bytes()))
    path.write_bytes(content)
    np.testing.assert_array_equal(run_file(path, x), wanted)
    assert ir.write(ir.read(content)) == content


def test_a_copy_is_edited_apart():
    start = ir.Tensor((1, 6), np.float32)
    graph = ir.Graph([start], [], [])
    graph.outputs.append(graph.reshape(None, start, (2, 3)))
    program = ir.Program([graph])
    before, copy = ir.write(program), program.copy()
    copy.main.ops[0].inputs[1].store(np.int32([3, 2]))
    copy.main.outputs[0].shape = 3, 2
    assert ir.write(program) == before != ir.write(copy)
