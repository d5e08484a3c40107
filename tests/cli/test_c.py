"""`-o model.c`."""

from pathlib import Path

import numpy as np
import pytest
from c import runs
from helpers import X, Y, mlp

EXPORT = ("export", "net.keras", "--data", "data.npz")
COMPRESS = ("compress", "net.keras", "--data", "data.npz", "--epochs", "2", "-o", "model.c")


@pytest.fixture(autouse=True)
def model_and_data(folder):
    mlp(metrics=["mae"]).save("net.keras")
    np.savez("data.npz", x=X, y=Y)


def test_export_takes_a_model_or_a_tflite_file(result):
    runs.need("unicorn", "arm-none-eabi-gcc")
    measured = ("--cpu", "cortex-m0plus", "--max-ram", "1k", "--max-instructions", "1M")
    first = result(*EXPORT, "-o", "model.c", "--tflite", "twin.tflite", *measured)
    assert first["ram_bytes"] <= 1000 and first["instructions"] > 280
    assert "void model_run(" in Path("model.h").read_text()
    again = result("export", "twin.tflite", "-o", "again.c", "--data", "data.npz", *measured)
    assert again["flash_bytes"] == first["flash_bytes"]


def test_export_keeps_a_limit_in_cycles(result, refusal):
    runs.need("unicorn", "arm-none-eabi-gcc")
    limited = (*EXPORT, "-o", "model.c", "--cpu", "cortex-m3", "--max-cycles")
    assert 280 < result(*limited, "1M")["cycles"] <= 1_000_000
    assert "cycles, and --max-cycles is 10" in refusal(*limited, "10")


def test_export_takes_finer_types_and_a_file_of_floats(result, refusal):
    result("export", "net.keras", "-o", "floats.tflite")
    assert "--data" in refusal("export", "floats.tflite", "-o", "model.c")
    arguments = "export", "floats.tflite", "--data", "data.npz", "-o", "model.c"
    name = result(*arguments)["layers"][0]["name"]
    found = result(*arguments, "--quantize", "int16x8", "--keep-float", name)["layers"]
    assert "in float32" in found[0]["kind"] and "in int16" in found[-1]["kind"]


def test_compress_measures_the_c_before_and_after(result):
    runs.need("gcc")
    found = result(*COMPRESS, "--compression", "6", "--keras", "small.keras")
    before, after = found["files"]["before"], found["files"]["after"]
    assert found["export"]["flash_bytes"] == after["flash_bytes"] < before["flash_bytes"]
    assert after["runtime"] == "C" and Path("small.keras").exists() and Path("model.h").exists()
    assert found["metrics"]["after"]["mae"] == after["metrics"]["mae"] < 1.5


def test_compress_meets_the_limits_of_a_processor(result):
    runs.need("unicorn", "arm-none-eabi-gcc")
    dense = result(*EXPORT, "-o", "dense.c", "--cpu", "cortex-m4")
    most = round(0.8 * dense["instructions"])
    limits = ("--max-instructions", str(most), "--max-ram", "1k", "--max-bytes", "9k")
    found = result(*COMPRESS, *limits, "--cpu", "cortex-m4")["export"]
    assert 0.8 * most < found["instructions"] <= most


def test_options_that_do_not_fit_are_refused(refusal):
    assert "--cpu is for a .c file" in refusal(*EXPORT, "-o", "a.tflite", "--cpu", "cortex-m4")
    assert "--sparse is for a .tflite" in refusal(*EXPORT, "-o", "a.c", "--sparse")
    assert "--quantize is for a .tflite" in refusal(*EXPORT, "-o", "a.c", "--quantize", "float16")
    assert "needs --data" in refusal(*EXPORT[:2], "-o", "a.c")
    assert "and --max-ram is 10" in refusal(*EXPORT, "-o", "a.c", "--ram", "10")
    assert "needs a --cpu" in refusal(*COMPRESS, "--max-instructions", "9k")
    assert "--max-instructions needs a --cpu" in refusal(
        *EXPORT, "-o", "a.c", "--max-instructions", "9"
    )
    Path("model.h").write_text("int mine;")
    assert "did not write it" in refusal(*COMPRESS, "--compression", "2")
