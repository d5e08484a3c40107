"""Comparisons multiply in exact float32, and leave the user's settings as they were."""

import importlib.util

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import X, run_code

import keras_l0
from keras_l0._utils.precision import exact_float32

SETTINGS = tf.config.experimental


class Coarse(keras.layers.Identity):
    """Stands for a GPU: its values are a little off, by another amount each time, under TF32."""

    def call(self, x):
        if tf.executing_eagerly() and SETTINGS.tensor_float_32_execution_enabled():
            return x + np.random.normal(0, 0.1, x.shape).astype("float32")
        return x


@pytest.fixture(params=[True, False], ids=["TF32", "exact"])
def setting(request):
    before = SETTINGS.tensor_float_32_execution_enabled()
    SETTINGS.enable_tensor_float_32_execution(request.param)
    yield request.param
    SETTINGS.enable_tensor_float_32_execution(before)


def test_a_good_model_is_not_refused_for_the_rounding_of_a_gpu(setting, tmp_path):
    stack = [keras.layers.Dense(8, "relu"), keras.layers.Dense(4), Coarse()]
    model = keras.Sequential([keras.Input((10,)), *stack])
    assert keras_l0.prune(model, sparsity=0.05, samples=X).calibration.relative_error < 0.05
    assert keras_l0.export_tflite(model, tmp_path / "m.tflite", samples=X).max_difference < 1e-5
    assert SETTINGS.tensor_float_32_execution_enabled() is setting


def test_the_setting_comes_back_after_an_error_and_only_at_the_outermost_end(setting):
    with pytest.raises(KeyError), exact_float32():
        with exact_float32():
            pass
        assert not SETTINGS.tensor_float_32_execution_enabled()
        raise KeyError
    assert SETTINGS.tensor_float_32_execution_enabled() is setting


WATCHED = """
import keras, keras_l0, numpy as np

seen = set()

class Watched(keras.layers.Identity):
    def call(self, x):
        seen.add(setting())
        return x

stack = [keras.layers.Dense(8), keras.layers.Dense(4), Watched()]
model = keras.Sequential([keras.Input((10,)), *stack])
seen.clear()
keras_l0.prune(model, sparsity=0.1, samples=np.random.normal(size=(64, 10)))
print(*seen, setting())
"""


def test_on_jax():
    start = """
import jax
jax.config.update("jax_default_matmul_precision", "bfloat16")
setting = lambda: jax.config.jax_default_matmul_precision
"""
    assert run_code(start + WATCHED, KERAS_BACKEND="jax").split() == ["float32", "bfloat16"]


@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
@pytest.mark.parametrize(
    "choice",
    ["torch.set_float32_matmul_precision('high')", "torch.backends.fp32_precision = 'tf32'"],
)
def test_on_pytorch(choice):
    start = f"import torch\n{choice}\nsetting = lambda: torch.backends.cuda.matmul.fp32_precision"
    assert run_code(start + WATCHED, KERAS_BACKEND="torch").split() == ["ieee", "tf32"]
