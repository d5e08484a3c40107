"""`model_self_test` passes wherever the C is right, and fails where it is not."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from c import graphs, recurrent_graphs, runs, wide_graphs

from keras_l0 import c
from keras_l0.ir import Quantization
from keras_l0.ir.cells import CellKind

MAIN = """#include <stdlib.h>
#include <string.h>
#include "model.h"

int main(void)
{
    void *memory = memset(malloc(MODEL_SELF_TEST_BYTES), 0x5A, MODEL_SELF_TEST_BYTES);
    int result = model_self_test(memory);
    free(memory);
    return 10 + result;
}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    runs.need("gcc")
    monkeypatch.chdir(tmp_path)


def write(plan):
    source, header = c.files(c.measure(plan, None, []), "model")
    Path("model.c").write_text(source)
    Path("model.h").write_text(header)
    return source


def on_host(flags=(*runs.SANITIZED, *runs.WARNINGS)):
    Path("main.c").write_text(MAIN)
    subprocess.run(["gcc", *flags, "main.c", "model.c"], check=True)
    return subprocess.run("./a.out").returncode - 10


def on_core(cpu):
    """In Unicorn, with no part of the package between the files and the result."""
    runs.need("arm-none-eabi-gcc", "unicorn")
    import unicorn
    from unicorn import arm_const

    flags = f"-mthumb -mcpu={cpu} -O2 -nostartfiles -Ttext=0x1000 -e model_self_test".split()
    subprocess.run(["arm-none-eabi-gcc", *flags, "model.c"], check=True)
    subprocess.run(["arm-none-eabi-objcopy", "-O", "binary", "a.out", "a.bin"], check=True)
    core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    core.mem_map(0, 2**24)
    core.mem_write(0x1000, Path("a.bin").read_bytes())
    core.mem_write(2**22, b"\xa5" * 2**22)
    for name, value in {"R0": 2**22, "SP": 2**24, "LR": 1}.items():
        core.reg_write(getattr(arm_const, f"UC_ARM_REG_{name}"), value)
    core.emu_start(int.from_bytes(Path("a.out").read_bytes()[24:28], "little"), 0)
    return core.reg_read(arm_const.UC_ARM_REG_R0)


def classifier():
    """Its logits are so coarse that all noise gives the same outputs."""
    d = graphs.Draft(0)
    x = graphs.plain_convolution(d, d.input((1, 6, 6, 4), Quantization.of(0.1, 3)), 8, 0.5)
    d.graph.outputs.append(y := graphs.plain_convolution(d, x, 2, 1))
    y.quantization = Quantization.of(1e4)
    return d.program()


@pytest.mark.fast
@pytest.mark.parametrize("seed", range(6))
def test_it_passes_on_every_processor(seed):
    write(runs.any_plan(graphs.tangle(seed, length=8), seed))
    assert [on_host(), on_core("cortex-m4"), on_core("cortex-m0plus")] == [0, 0, 0]


@pytest.mark.fast
def test_it_finds_a_broken_kernel_that_the_outputs_hide():
    program = classifier()
    plan = runs.scheduler_of(program).within(10**6)
    assert not np.ptp(runs.on_host(plan, runs.noise(program))[0])
    source = write(plan)
    assert on_host() == 0
    broken, count = re.subn(r"return \(int8_t\)x;", "return (int8_t)(x == 5 ? 6 : x);", source)
    Path("model.c").write_text(broken)
    assert count and on_host() == 1


def test_it_passes_with_recurrent_layers_and_finds_a_state_that_is_not_kept():
    d = graphs.Draft(2)
    recurrent_graphs.every_kernel(d.graph)
    recurrent_graphs.recurrent(d, CellKind.LSTM, is_stateful=True)
    x, kept = d.input((1, 9), Quantization.of(0.1)), recurrent_graphs.Variables(d)
    handle = kept.new(d.constant(x.shape, x.quantization))
    d.graph.outputs.append(kept.read(handle, x))
    kept.assign(handle, x)
    source = write(runs.any_plan(kept.program(), 0))
    assert [on_host(), on_core("cortex-m4"), on_core("cortex-m0plus")] == [0, 0, 0]
    broken, count = re.subn(r"memcpy\(state( \+ \d+)?, input\d+, 9\);", "", source)
    Path("model.c").write_text(broken)
    assert count and on_host(["-O1"]) == 1


def test_it_finds_a_function_that_leaves_out_a_step():
    d = graphs.Draft(0)
    x = graphs.plain_convolution(d, d.input((1, 6, 6, 4), Quantization.of(0.1)), 8, 1)
    d.graph.outputs.append(graphs.plain_convolution(d, x, 2, 1))
    source = write(runs.scheduler_of(d.program()).usual())
    start = source.index("void model_run(")
    rest = re.sub(r" +l0_step\w+\(.*\n", "", source[start:], count=1)
    Path("model.c").write_text(source[:start] + rest)
    assert on_host(["-O2"]) == 1


@pytest.mark.parametrize("widen", [lambda x: x, wide_graphs.in_int16, wide_graphs.in_float32])
def test_it_passes_in_every_type(widen):
    names = ["convolution", "softmax", "matmul", "squared_difference", "mean"]
    write(runs.any_plan(widen(wide_graphs.side_by_side(names, 1, seed=1)), 0))
    assert [on_host(), on_core("cortex-m4"), on_core("cortex-m0plus")] == [0, 0, 0]


def test_it_passes_where_noise_gives_no_number():
    d = graphs.Draft(0)
    x = d.graph.dequantize(None, d.input((1, 64), Quantization.of(0.1)))
    d.graph.outputs.append(d.graph.insert(None, "LOG", [x], x.like()))
    write(runs.any_plan(d.program(), 0))
    assert on_host() == 0


def test_float32_ends_may_round_otherwise_but_not_be_wrong():
    d = graphs.Draft(0)
    x = d.input((1, 3, 3, 2), Quantization.of(0.1, 5))
    d.graph.outputs.append(graphs.plain_convolution(d, x, 3, 1))
    source = write(runs.scheduler_of(graphs.scaled(d.program(), [0.01, -0.03])).usual())
    assert [on_host(), on_host(["-O2", "-ffast-math"]), on_core("cortex-m4")] == [0, 0, 0]
    Path("model.c").write_text(source.replace("'*'},", "'+'},"))
    assert on_host() == 1


@pytest.mark.parametrize(
    "compiler", ["clang -std=c99", "g++ -x c++", "avr-gcc -mmcu=atmega328p -std=c99"]
)
def test_other_compilers_give_no_warning(compiler):
    runs.need(compiler.split()[0])
    for program in (classifier(), graphs.scaled(classifier(), [1, 2, 3, 4])):
        write(runs.scheduler_of(program).usual())
        subprocess.run([*compiler.split(), "-O2", *runs.WARNINGS, "-c", "model.c"], check=True)


def test_it_takes_no_flash_unless_it_is_called():
    runs.need("arm-none-eabi-gcc", "unicorn")
    plan = runs.scheduler_of(program := graphs.tangle(1, length=8)).usual()
    write(plan)
    without = runs.on_core(plan, runs.noise(program), "cortex-m4").flash_bytes
    assert runs.linked_bytes("model_run", "cortex-m4") == pytest.approx(without, abs=8)


def test_the_header_gives_the_shapes():
    write(runs.scheduler_of(classifier()).usual())
    assert "#define MODEL_INPUT_SHAPE {1, 6, 6, 4}" in Path("model.h").read_text()
    assert re.search(r"#define MODEL_OUTPUT_SHAPE \{1, \d, \d, 2\}", Path("model.h").read_text())
