import gc
import os
import zlib

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import keras
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Adds one test in sixteen, by its name, to those that run on the oldest releases."""
    for item in items:
        if "jax" not in item.name and zlib.crc32(item.name.encode()) % 16 == 0:
            item.add_marker("oldest")


def pytest_runtest_logfinish():
    """TensorFlow's caches grow with every test, until one collection takes half a minute."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mon modèle.tflite"


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)
    yield
    keras.config.set_dtype_policy("float32")
