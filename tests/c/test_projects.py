"""The Arduino sketch, built with the real core and run in simavr, and the CMake project."""

import re
import shutil
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
from c import runs
from helpers import ROOT, randomize

import keras_l0

ARDUINO = [
    *"arduino-builder -fqbn arduino:avr:uno -tools /usr/bin".split(),
    *"-hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder".split(),
    # Debian's core uses this macro, and its avr-gcc is too old to have it in C++.
    *("-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(path):
    """Its weights are more than the 2 KB of RAM that an Uno has."""
    stack = [keras.layers.Conv1D(8, 3, 2, activation="relu"), keras.layers.Flatten()]
    stack += [keras.layers.Dense(48, "relu"), keras.layers.Dense(5)]
    model = randomize(keras.Sequential([keras.Input((16, 2)), *stack]))
    x = np.random.default_rng(0).random((100, 16, 2), np.float32)
    keras_l0.export_c(model, path, samples=x)
    return model


def test_the_sketch_runs_on_an_uno():
    runs.need("arduino-builder", "simavr", "gcc")
    sketch = shutil.copytree(ROOT / "examples/arduino/classify", Path("classify"))
    model = export(sketch / "model.c")
    Path("build").mkdir()
    places = ["-build-path", Path("build").resolve(), sketch / "classify.ino"]
    subprocess.run([*ARDUINO, *places], check=True)
    command = "timeout 30 simavr -m atmega328p -f 16000000 build/classify.ino.elf".split()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as board:
        lines = [board.stderr.readline() for _ in range(2)]
        board.terminate()
    assert "Self-test: passed" in lines[0]
    grounded = np.zeros((1, 16, 2), np.float32)
    assert int(re.search(r"Class: (\d+),", lines[1])[1]) == np.argmax(model(grounded))


def test_the_cmake_project_builds_and_passes_its_test():
    runs.need("cmake", "gcc", "make")
    export("model.c")
    project = ROOT / "examples/cmake"
    for command in re.findall(r"^#     (c.*)", (project / "CMakeLists.txt").read_text(), re.M):
        arguments = [str(project) if x == "examples/cmake" else x for x in command.split()]
        done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "100% tests passed, 0 tests failed out of 1" in done.stdout
