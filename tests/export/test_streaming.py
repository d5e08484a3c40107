"""A stateful model's file keeps its state from call to call."""

import keras
import numpy as np
import pytest
import tf_keras
from export.tools import normal, run_file, run_micro
from helpers import assert_close
from keras import layers

import keras_l0


def streamer(steps=1):
    memory = [layers.GRU(6, stateful=True, return_sequences=True), layers.LSTM(8, stateful=True)]
    return keras.Sequential([keras.Input((steps, 3), 1), *memory, layers.Dense(2)])


def stream(model, x):
    for layer in model.layers[:2]:
        layer.reset_state()
    return model.predict(x, batch_size=1, verbose=0)


@pytest.mark.parametrize(
    ("steps", "form", "share"),
    [
        (1, {}, 1e-4),
        (4, {"target": "latency", "quantize": "dynamic"}, 0.05),
        (1, {"target": "micro", "quantize": "int8"}, 0.1),
        (4, {"target": "micro"}, 1e-4),
    ],
)
def test_the_file_follows_the_model_over_a_sequence(path, steps, form, share):
    model, x = streamer(steps), normal(120, steps, 3)
    wanted = stream(model, x)
    state = model.layers[1].states[1].numpy()
    report = keras_l0.export_tflite(model, path, samples=x, **form)
    np.testing.assert_array_equal(model.layers[1].states[1], state)
    assert len(report.inputs) == len(report.outputs) == 1 and "keeps its state" in str(report)
    got = run_micro(path, x, report.arena_bytes) if report.arena_bytes else run_file(path, x)
    assert_close(got, wanted, share)


def test_a_pruned_stream_starts_again_after_a_reset(path):
    from tflite_micro.python.tflite_micro import runtime

    x = normal(16, 1, 3)
    budget = keras_l0.Budget(flops=keras_l0.report(model := streamer()).flops // 2)
    small = keras_l0.prune_neurons(model, budget=budget)
    keras_l0.export_tflite(small, path, target="micro", c_array=path.with_suffix(".cc"))
    assert "_state_count = 3;" in path.with_suffix(".h").read_text()
    device, got = runtime.Interpreter.from_file(str(path), arena_size=2**16), []
    for index, row in enumerate([*x, *x]):
        if index == len(x):
            device.reset()
        device.set_input(row[None], 0)
        device.invoke()
        got.append(device.get_output(0)[0].copy())
    assert_close(np.array(got), np.tile(stream(small, x), (2, 1)))


def test_a_stateful_keras_2_model_streams_once_it_is_loaded(path):
    memory = tf_keras.layers.GRU(3, stateful=True, batch_input_shape=(1, 1, 3))
    old, x = tf_keras.Sequential([memory]), normal(8, 1, 3)
    with pytest.raises(keras_l0.ExportError, match="load_model"):
        keras_l0.export_tflite(old, path)
    old.save(saved := path.with_suffix(".keras"))
    keras_l0.export_tflite(keras_l0.load_model(saved), path)
    assert_close(run_file(path, x), np.concatenate([old(row[None]) for row in x]))


def test_a_state_that_cannot_be_found_is_refused(path):
    model = keras.Sequential([keras.Input((3,), 1), layers.Dense(2, name="odd")])
    model.layers[0].stateful = True
    with pytest.raises(keras_l0.ExportError, match="'odd' is stateful"):
        keras_l0.export_tflite(model, path)
