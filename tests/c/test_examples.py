"""The firmware, in qemu, and the benchmark."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from c import graphs, runs
from helpers import ROOT, run_python

import keras_l0
from examples.benchmarks import c_prices
from keras_l0 import c, ir
from keras_l0.c import cpus
from keras_l0.ir import Quantization


def make():
    command = ["make", "-s", "-f", ROOT / "examples/firmware/Makefile", "run"]
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
    )


def test_qemu_gives_the_same_class_and_the_same_count(tmp_path, monkeypatch):
    runs.need("make", "arm-none-eabi-gcc", "qemu-system-arm", "unicorn")
    monkeypatch.chdir(tmp_path)
    d = graphs.Draft(0)
    x = d.input((1, 10, 10, 8), Quantization.of(0.5, -9))
    d.graph.outputs.append(
        graphs.plain_convolution(d, graphs.plain_convolution(d, x, 16, 0.3), 3, 1)
    )
    Path("in.tflite").write_bytes(content := ir.write(d.program()))
    report = keras_l0.export_c("in.tflite", "model.c", cpu="cortex-m4")
    assert "Write one input" in make().stderr
    (stored,) = runs.noise(d.program())
    np.float32((stored[0] + 9.0) / 2).tofile("input.bin")
    done = make()
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if "has no peer" not in line] == []
    best, count = map(int, re.search(r"Class: (\d+)\nInstructions: (\d+)", done.stdout).groups())
    assert best == runs.in_micro(content, [stored])[0][0].argmax()
    assert count == pytest.approx(report.instructions, abs=40)  # Reading the timer takes some.
    np.zeros(3).tofile("input.bin")
    done = make()
    assert done.returncode and "must hold this many values in float32: 800" in done.stdout


def test_the_firmware_calls_the_function_that_scales(tmp_path, monkeypatch):
    runs.need("make", "arm-none-eabi-gcc", "qemu-system-arm", "unicorn")
    monkeypatch.chdir(tmp_path)
    d, factors = graphs.Draft(0), np.float32([1e-3, 100, -1, 0.02])
    d.graph.outputs.append(
        graphs.plain_convolution(d, d.input((1, 5, 5, 4), Quantization.of(0.1)), 3, 1)
    )
    Path("in.tflite").write_bytes(content := ir.write(graphs.scaled(d.program(), factors)))
    x = np.float32(4 * d.random.normal(size=(1, 5, 5, 4))) / factors
    report = keras_l0.export_c("in.tflite", "model.c", cpu="cortex-m4", samples=x)
    x.tofile("input.bin")
    best, count = map(int, re.search(r"Class: (\d+)\nInstructions: (\d+)", make().stdout).groups())
    assert best == runs.in_micro(content, [x])[0].argmax()
    assert count == pytest.approx(report.instructions, abs=40)


def test_the_benchmark_measures_a_file_and_draws(tmp_path):
    runs.need("arm-none-eabi-gcc", "unicorn", "tflite_micro", "gcc")
    (tmp_path / "in.tflite").write_bytes(ir.write(graphs.tangle(0, 4)))
    options = ["--kws", tmp_path / "in.tflite", "--densities", "0.1", "--plot", tmp_path / "c.png"]
    printed = run_python("-m", "examples.benchmarks.c", *options, cwd=ROOT).stdout
    assert re.search(r"Keyword spotting.* yes ", printed) and (tmp_path / "c.png").exists()
    assert float(re.search(r"convolution.*cortex-m4 +\| +([\d.]+)", printed)[1]) < 0.25


def test_the_benchmark_of_recurrent_layers_measures_a_layer_and_a_file(tmp_path):
    runs.need("arm-none-eabi-gcc", "unicorn", "tflite_micro", "gcc")
    (tmp_path / "in.tflite").write_bytes(ir.write(graphs.tangle(0, 4)))
    options = ["--layers", "GRU", "--steps", "4", "--files", tmp_path / "in.tflite"]
    printed = run_python("-m", "examples.benchmarks.c_recurrent", *options, cwd=ROOT).stdout
    assert re.search(r"80% pruned.*\| 0\.\d\d +\| yes", printed)
    assert re.search(r"in\.tflite.* yes", printed)


def test_the_benchmark_of_plans_measures_each_core_and_draws(tmp_path):
    runs.need("arm-none-eabi-gcc", "unicorn", "ziglang", "tflite_micro", "gcc")
    (tmp_path / "in.tflite").write_bytes(ir.write(graphs.tower(2, 2)))
    options = ["--kws", tmp_path / "in.tflite", "--plot", tmp_path / "ram.png"]
    printed = run_python("-m", "examples.benchmarks.c_plans", *options, cwd=ROOT).stdout
    assert re.search(r"Keyword spotting +\| +5.18( +\| +[\d.]+){4}", printed)
    assert re.search(r"least RAM.* yes", printed) and (tmp_path / "ram.png").exists()


def test_the_prices_predict_random_layers():
    runs.need("arm-none-eabi-gcc", "unicorn")
    plan, cpu = c_prices.any_plan([c_prices.layer() for _ in range(40)]), cpus.USUAL
    measured = runs.on_core(plan, c.made_up_inputs(plan.network, 1), cpu.name).cycles[:-1]
    errors = np.abs(np.array(list(map(cpu.time.of, plan.works))) / measured - 1)
    assert np.median(errors) < 0.04, "Run `python -m examples.benchmarks.c_prices`."
    counts, prices = np.float64([[1, 2, 0], [1, 0, 0], [2, 5, 0]]), np.float64([3, 1, 9])
    assert c_prices.fitted(counts, counts @ [3, 7, 0], prices, 1) == pytest.approx([3, 7, 9])
