"""The file gives what `predict` gives, and the model and the process stay as they were."""

import stat

import keras
import numpy as np
import pytest
from helpers import X, assert_close, assert_weights_equal, fit, mlp, run_code, run_tflite
from keras import layers

import keras_l0
from keras_l0._utils import files
from keras_l0.export.frontend import float_program

IMAGES = np.random.default_rng(0).random((8, 6, 6, 3), np.float32)


def test_augmentation_and_noise_vanish(path):
    random = [layers.RandomFlip(), layers.RandomRotation(0.2), layers.RandomZoom(0.2)]
    noise = [layers.GaussianNoise(1), layers.Dropout(0.5)]
    model = keras.Sequential([keras.Input((6, 6, 3)), *random, layers.Conv2D(2, 3), *noise])
    before = [variable.numpy() for variable in model.variables]
    assert keras_l0.export_tflite(model, path).operators == ["CONV_2D"]
    for variable, value in zip(model.variables, before, strict=True):  # The seeds too.
        np.testing.assert_array_equal(variable.numpy(), value)
    assert_close(run_tflite(path, IMAGES), model(IMAGES, training=False))


class TrainsByDefault(layers.Layer):
    def build(self, shape):
        self.norm = layers.BatchNormalization()
        self.norm.build(shape)
        self.calls = self.add_weight(shape=(), initializer="zeros", trainable=False)

    def call(self, x, training=True):
        self.calls.assign_add(1)
        return self.norm(x, training=training)


def test_a_layer_that_trains_by_default_and_writes_a_weight_changes_nothing(path):
    x = keras.Input((10,))
    model = keras.Model(x, layers.Dense(2)(TrainsByDefault()(x)))
    wanted = model.predict(X, verbose=0)
    before = model.get_weights()
    keras_l0.export_tflite(model, path, samples=X)
    assert_weights_equal(model, before)
    assert_close(run_tflite(path, X), wanted)


def test_a_predict_step_of_the_models_own_is_exported(path):
    class Probabilities(keras.Sequential):
        def predict_step(self, data):
            return keras.ops.softmax(super().predict_step(data))

    model = Probabilities([keras.Input((10,)), layers.Dense(8), layers.Dense(3)])
    model.layers[1].kernel.assign(np.eye(8, 3))
    keras_l0.export_tflite(model, path)
    assert_close(run_tflite(path, X), model.predict(X, verbose=0))


def test_the_optimizer_the_loss_and_the_metrics_are_not_looked_at(path):
    class Schedule(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 0.01

    class Loss(keras.losses.MeanSquaredError):
        def get_config(self):
            raise AssertionError

    model = mlp()
    model.compile(keras.optimizers.SGD(Schedule()), Loss(), metrics=[lambda y, z: y - z])
    fit(model, keras_l0.Pruning(sparsity=0.95), epochs=2)
    report = keras_l0.export_tflite(model, path)
    assert report.tensors[0].shape[0] < 20 and not report.notes
    assert_close(run_tflite(path, X), model(X))


def test_a_wrong_copy_never_reaches_the_file(path, monkeypatch):
    other = keras.Sequential([keras.Input((10,)), layers.Dense(4)])
    monkeypatch.setattr(float_program, "_without_dead_units", lambda *_: other)
    model = mlp()
    assert "Dead units stay" in str(keras_l0.export_tflite(model, path))
    assert_close(run_tflite(path, X), model(X))


def test_exports_in_threads_leave_the_streams_and_the_loggers_alone(tmp_path):
    code = """
        import logging, os, sys, time, keras, numpy as np
        from concurrent.futures import ThreadPoolExecutor
        from keras_l0 import export_tflite

        def state():
            loggers = [logging.getLogger(name) for name in (None, "absl", "tensorflow")]
            return (
                [(x.level, x.disabled, x.handlers[:], x.filters[:]) for x in loggers],
                [os.fstat(descriptor).st_ino for descriptor in (1, 2)],
                (sys.stdout, sys.stderr, logging.root.manager.disable),
            )

        def export(i):
            options = {"quantize": [None, "int8"][i % 2], "samples": np.random.rand(200, 8)}
            return export_tflite(models[i], f"{i}.tflite", **options)

        models = [keras.Sequential([keras.Input((8,)), keras.layers.Dense(4)]) for _ in range(3)]
        os.dup2(1, 2)
        before, said = state(), 0
        with ThreadPoolExecutor(3) as pool:
            jobs = [pool.submit(export, i) for i in range(3)]
            while not all(job.done() for job in jobs):
                said += 1
                os.write(2, b"meanwhile\\n")
                time.sleep(0.02)
        assert all(job.result().bytes for job in jobs) and state() == before
        logging.getLogger("tensorflow").warning("later")
        print(said)
    """
    *lines, said = run_code(code, cwd=tmp_path).splitlines()
    assert lines[-1].endswith("later") and lines[:-1] == ["meanwhile"] * int(said)


def test_replaced_files_keep_their_permissions_and_links(path):
    source, real = path.with_name("net.c"), path.with_name("real.tflite")
    for file, mode in [(real, 0o600), (source, 0o664)]:
        file.touch()
        file.chmod(mode)
    path.symlink_to(real)
    report = keras_l0.export_tflite(mlp(), path, c_array=source)
    assert path.is_symlink() and real.stat().st_size == report.bytes
    assert [stat.S_IMODE(file.stat().st_mode) for file in (real, source)] == [0o600, 0o664]


def test_a_private_file_is_private_while_it_is_replaced_and_survives_a_failure(path):
    path.write_text("older")
    path.chmod(0o600)
    with pytest.raises(KeyboardInterrupt), files.replacing(path) as scratch:
        scratch.write_text("newer")
        assert stat.S_IMODE(scratch.stat().st_mode) == 0o600
        raise KeyboardInterrupt
    assert path.read_text() == "older" and list(path.parent.iterdir()) == [path]
