import gc
import os
import sys
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import keras
import pytest
from matplotlib import pyplot

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`choose_fast.py` writes this list."""
    listed = set(Path(__file__).with_name("fast.txt").read_text("utf-8").splitlines())
    for item in items:
        if item.nodeid in listed:
            item.add_marker("fast")


def pytest_runtest_logfinish():
    """TensorFlow's caches grow with every test, until one collection takes half a minute."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mon modèle.tflite"


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Gives a script of `examples` its tiny setting, and is its output folder."""
    monkeypatch.setattr(sys, "argv", ["script", "--setting", "tiny", "--output", str(tmp_path)])
    yield tmp_path
    pyplot.close("all")


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)
    yield
    keras.config.set_dtype_policy("float32")
