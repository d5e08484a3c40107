import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import keras
import numpy as np
from keras import layers

from keras_l0.model import weights

ROOT = Path(__file__).parent.parent
X = np.random.default_rng(0).normal(size=(64, 10)).astype("float32")
Y = np.tanh(X[:, :4] + X[:, 4:8])


def mlp(optimizer="adam", regularizer=None, **compile_args):
    """10-20-4: 280 kernel entries and 24 biases."""
    model = keras.Sequential(
        [
            keras.Input((10,)),
            layers.Dense(20, "tanh", kernel_regularizer=regularizer, name="hidden"),
            layers.Dense(4, kernel_regularizer=regularizer, name="out"),
        ]
    )
    model.compile(optimizer, "mse", **compile_args)
    return model


def fit(model, *callbacks, epochs=3, batch_size=16, **fit_args):
    return model.fit(X, Y, batch_size, epochs, verbose=0, callbacks=list(callbacks), **fit_args)


def flat(model):
    """Every kernel entry of the model, in order."""
    return np.concatenate([weights.read(k.variable).ravel() for k in weights.all_kernels(model)])


def zeros(model):
    return int((flat(model) == 0).sum())


def randomize(model, seed=0):
    """Gives biases and normalization statistics values that a wrong fold would show up in."""
    random = np.random.default_rng(seed)
    kernels = {id(kernel.variable) for kernel in weights.all_kernels(model)}
    for weight in model.weights:
        if id(weight) not in kernels:
            positive = weight.name in ("moving_variance", "gamma")
            weight.assign(random.uniform(0.5 if positive else -1, 1.5, weight.shape))
    return model


def inputs_for(model, count=6):
    random = np.random.default_rng(1)
    arrays = [
        random.integers(0, 5, (count, *x.shape[1:])).astype(x.dtype)
        if "int" in x.dtype
        else random.normal(size=(count, *x.shape[1:])).astype("float32")
        for x in model.inputs
    ]
    return arrays[0] if len(arrays) == 1 else arrays


def assert_close(actual, expected, share=1e-4):
    """Equal to within a share of each output's range."""
    for got, wanted in zip(keras.tree.flatten(actual), keras.tree.flatten(expected), strict=True):
        wanted = np.asarray(wanted)
        atol = share * max(np.ptp(wanted), np.abs(wanted).max(), 1e-2)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=atol)


def assert_weights_equal(model, before):
    for now, then in zip(model.get_weights(), before, strict=True):
        np.testing.assert_array_equal(now, then)


def reloaded(model, folder, **load_args):
    model.save(folder / "model.keras")
    return keras.models.load_model(folder / "model.keras", **load_args)


def folder_contents():
    """Every file under the working folder, with its bytes."""
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def run_tflite(path, x):
    """Runs a file of one input and output an example at a time, with none of the package's code."""
    from ai_edge_litert.interpreter import Interpreter

    interpreter = Interpreter(model_path=str(path))
    runner = interpreter.get_signature_runner()
    (name,) = runner.get_input_details()
    return np.concatenate([runner(**{name: row[None]})["output_0"] for row in x])


def run_python(*arguments, check=True, cwd=ROOT, **environment):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
        | environment,
        timeout=600,
    )
    assert not check or result.returncode == 0, result.stderr[-4000:]
    return result


def run_code(code, **options):
    return run_python("-c", textwrap.dedent(code), **options).stdout


class Subclassed(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.hidden = layers.Dense(20, "tanh")
        self.out = layers.Dense(4)

    def call(self, x):
        return self.out(self.hidden(x))


def subclassed():
    model = Subclassed()
    model(X)
    model.compile("adam", "mse")
    return model


class Spy(keras.regularizers.Regularizer):
    """Counts how often a training step is traced."""

    calls = 0

    def __call__(self, x):
        self.calls += 1
        return 0.0 * keras.ops.sum(x)


def spy_on(model):
    model.trainable_weights[-1].regularizer = spy = Spy()
    return spy


class Killed(Exception):
    pass


def kill_at(epoch):
    def on_epoch_begin(now, logs):
        if now == epoch:
            raise Killed

    return keras.callbacks.LambdaCallback(on_epoch_begin=on_epoch_begin)


def results(folder):
    """The runs that a script of `examples` wrote."""
    rows = json.loads((folder / "results.json").read_text())["rows"]
    assert all(label in (folder / "table.md").read_text() for label in rows)
    return [run for runs in rows.values() for run in runs]
