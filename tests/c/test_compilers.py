"""The C under each compiler, as C and as C++, and beside a second model."""

import dataclasses
import itertools
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from c import graphs, recurrent_graphs, runs, wide_graphs

import keras_l0
from keras_l0 import c, ir
from keras_l0.c import breakdown, kernel_files, lowering
from keras_l0.c.cpus import CPUS
from keras_l0.c.measuring import toolchain
from keras_l0.c.network import SOFTMAX
from keras_l0.c.writing import emitter, header
from keras_l0.c.writing.self_test import SelfTest
from keras_l0.costs import Limits
from keras_l0.ir import Quantization

WITH_ASSEMBLY = ("cortex-m0plus", "cortex-m4")


def every_kernel():
    """One layer for each kernel, with float32 around the first."""
    d = graphs.Draft(4)
    x, graph = d.input((1, 9, 7, 24), Quantization.of(0.05, 3)), d.graph
    for density in (1, 0.45, 0.15, 0.01, 0.3, 1):
        graph.outputs.append(graphs.plain_convolution(d, x, 40, density))
    # The first channel's scale is too coarse for the quick ending.
    graph.ops[1].inputs[1].quantization = Quantization.of([0.9] + [2e-3] * 39)
    graph.outputs.append(graphs.plain_convolution(d, x, 8, 0.5, most=6))
    graph.outputs.append(graphs.mild("DEPTHWISE_CONV_2D", d, x, (3, 3)))
    for density in (1, 0.05, 0.3):
        graph.outputs.append(graphs.dense(d, d.reshape(x, (1, 1, 1, x.size)), 9, x.size, density))
    for kind in ("ADD", "SUB", "MUL", "MAXIMUM", "MINIMUM", "PRELU"):
        options = {"MAX": "MaximumMinimum", "MIN": "MaximumMinimum", "PRE": ""}
        pair = [x, d.constant((1, 9, 7, 1), x.quantization)]
        graph.outputs.append(d.add(kind, pair, x.shape, None, options.get(kind[:3], kind.title())))
    graph.outputs.append(d.add("ADD", [x, graphs.reverse(d, x)], x.shape, d.scale(0.1), "Add"))
    for name in "max_pool_2d average_pool_2d mean softmax tanh gather transpose pad".split():
        graph.outputs.append(graphs.LAYERS[name](d, x))
    wide_graphs.every_kernel(graph)
    recurrent_graphs.every_kernel(graph)
    # The last four steps run together.
    y = d.add("PAD", [x, graphs.ints([[0, 0], [1, 2], [1, 0], [0, 3]])], (1, 12, 8, 27))
    fields = {"filterHeight": 12, "filterWidth": 8, "strideH": 1, "strideW": 1, "padding": 1}
    for kind in ("AVERAGE_POOL_2D", "MAX_POOL_2D"):
        graph.outputs.append(d.add(kind, [y], (1, 1, 1, 27), None, "Pool2D", **fields))
    graph.outputs.append(graphs.dense(d, y, 5, y.size, 0.1))
    return d.program()


@pytest.fixture(scope="module")
def everything():
    """That program, its plan, inputs, and TFLite Micro's outputs."""
    program = every_kernel()
    encodings = "dense", "bitmask", "4-bit gaps", "8-bit gaps", "coded gaps", "tiles"
    kinds = [f"convolution, {x}" for x in (*encodings, "bitmask, 4 lanes")] + ["depthwise, pixels"]
    kinds += ["dense", "dense, 8-bit gaps", "dense, coded gaps"]
    kinds += [*wide_graphs.KINDS, *recurrent_graphs.KINDS, "dense, 8-bit gaps"]
    menu = runs.menu_of(program, kinds)
    count = len(menu.network.steps)
    sweep = menu.lifetimes.sweep(range(count - 4, count), 5)
    paces = enumerate([None] * (count - 4) + sweep.paces)
    ways = [menu.of_form(at, menu.forms(at)[0], pace)[0].way for at, pace in paces]
    plan = menu.lifetimes.lay_out(ways, [sweep])
    assert plan.macros == ["L0_CLAMPING_CELLS", "L0_UNUSUAL_ROWS"]
    inputs = runs.noise(program, 3)
    wanted, network = runs.in_micro(ir.write(program), inputs), plan.network
    scaling = (("*", np.float32([2, 2])), (">", np.float32([-1e9])))
    for found in (network.inputs, network.outputs):
        found[0] = dataclasses.replace(found[0], scaling=scaling)
    inputs[0] = network.inputs[0].quantization.real(inputs[0]) / 2
    wanted[0] = network.outputs[0].quantization.real(wanted[0]) * 2
    # Only equal values have a softmax that is exact, and so the same bytes as another's.
    even = (("*", np.float32([0])), (SOFTMAX, np.array([8])))
    network.outputs[1] = dataclasses.replace(network.outputs[1], scaling=even)
    wanted[1] = np.full(wanted[1].shape, 1 / 8, np.float32)
    source = emitter.write("model", "model.h", plan, SelfTest([(0, 1)] * len(inputs)))
    kernels = (file.stem for file in Path(c.__file__).with_name("kernels").iterdir())
    missing = {x for x in kernels if kernel_files.text(x).rstrip() not in source}
    assert missing == set(wide_graphs.NOT_IN_MICRO)
    return program, plan, inputs, wanted


@pytest.mark.parametrize("level", ["-O0", "-O1", "-O2", "-O3"])
@pytest.mark.parametrize("name", ["gcc", "clang", "g++", "clang++"])
def test_host_compilers_give_no_warning_and_the_same_bytes(everything, name, level):
    runs.need(name)
    program, plan, inputs, wanted = everything
    language = ["-x", "c++", "-std=c++11"] if "+" in name else ["-std=c99"]
    compiler, flags = toolchain.Compiler((name,), name), [*language, level, *runs.WARNINGS]
    runs.assert_same(program, toolchain.run_on_host(plan, inputs, compiler, flags), wanted)


@pytest.mark.parametrize(
    ("cpu", "flags"),
    [
        *((cpu, "-O2 -std=c99") for cpu in CPUS if CPUS[cpu].gcc_flags),
        *(
            (cpu, x)
            for cpu in WITH_ASSEMBLY
            for x in ("-O0", "-Os", "-O3 -x c++ -fno-exceptions -flto")
        ),
        ("cortex-m4", "-O2 -DKERAS_L0_PORTABLE"),
        ("cortex-m4", "-O1 -mfloat-abi=hard -mno-unaligned-access"),
    ],
)
def test_gcc_for_arm(everything, cpu, flags):
    program, plan, inputs, wanted = everything
    run = runs.on_core(plan, inputs, cpu, flags.split())
    runs.assert_same(program, run.outputs, wanted)
    if flags.startswith("-O2"):
        assert run.stack_bytes <= breakdown.ample_stack(plan)


@pytest.mark.parametrize("level", ["-O0", "-O2"])
@pytest.mark.parametrize("cpu", [*WITH_ASSEMBLY, "rv32imc"])
def test_the_clang_of_the_arm_extra(everything, cpu, level):
    runs.need("ziglang")
    program, plan, inputs, wanted = everything
    run = runs.on_core(plan, inputs, cpu, [level], toolchain.zig())
    runs.assert_same(program, run.outputs, wanted)
    assert level == "-O0" or run.stack_bytes <= breakdown.ample_stack(plan)


@pytest.mark.parametrize("cpu", WITH_ASSEMBLY)
def test_it_has_no_state_and_needs_only_string_h(everything, cpu, tmp_path):
    runs.need("arm-none-eabi-gcc")
    plan = everything[1]
    (tmp_path / "net.h").write_text(header.write("net", plan))
    (tmp_path / "net.c").write_text(source := emitter.write("net", "net.h", plan))
    command = f"arm-none-eabi-gcc -mcpu={cpu} -O1 -c net.c".split()
    assert not subprocess.check_output(command, cwd=tmp_path, stderr=subprocess.STDOUT)
    listed = subprocess.check_output(["arm-none-eabi-nm", tmp_path / "net.o"], text=True)
    symbols = {(kind, name) for kind, name in re.findall(r"(\w) (\S+)$", listed, re.M)}
    public = {symbol for symbol in symbols if symbol[0] not in "tr"}
    # The compiler brings its own functions for floats, and for division on an M0+.
    own = {symbol for symbol in public if not re.match("mem(cpy|set)$|__aeabi_", symbol[1])}
    assert own == {("T", "net_run_float")}
    assert re.findall("#include (.*)", source) == ['"net.h"', "<string.h>", "<avr/pgmspace.h>"]


@pytest.mark.parametrize("compiler", ["arm-none-eabi-gcc", "clang --target=arm-none-eabi"])
@pytest.mark.parametrize("cpu", WITH_ASSEMBLY)
def test_profiling_and_stack_guards_add_nothing_to_the_assembly(everything, cpu, compiler):
    def code(flags):
        text = assembly(everything[1], f"{compiler} -mcpu={cpu} {flags}")
        names = "(?:pair_blocks|quad_blocks|quad_run|tile|pixels|transpose)_s8_(?:dsp|m0)"
        bodies = re.findall(rf"^(l0_{names}):(.*?)\.size\s+\1", text, re.S | re.M)
        assert len(bodies) >= 3
        return {name: re.findall(r"^\s+([a-z][\w.]*)", body, re.M) for name, body in bodies}

    assert code("-finstrument-functions -fstack-protector-all") == code("")


def test_branch_protection_gets_no_computed_jumps(everything):
    command = "clang --target=arm-none-eabi -march=armv8.1-m.main+dsp+pacbti"
    assert "l0_pair_blocks_s8_" in assembly(everything[1], command)
    assert "l0_pair_blocks_s8_" not in assembly(
        everything[1], f"{command} -mbranch-protection=standard"
    )


def assembly(plan, command):
    runs.need(command.split()[0])
    source = emitter.write("net", "net.h", plan)
    source = source.replace('#include "net.h"', header.write("net", plan))
    source = source.replace("#include <string.h>", toolchain.STRING_H)
    command = [*command.split(), "-mthumb", "-ffreestanding", "-S", "-o", "-", "-x", "c", "-"]
    return subprocess.check_output(command, input=source, text=True)


@pytest.mark.parametrize("level", ["-O1", "-O2", "cortex-m4"])
def test_steps_that_only_copy_are_kept(level):
    """gcc 12 on x86 took many of these for functions without effect."""
    runs.need("gcc")
    d, orders = graphs.Draft(0), [(0, 2, 1, 3), (0, 3, 1, 2), (0, 1, 3, 2)]
    for *shape, order in itertools.product([1], (2, 10), (3, 4), (1, 4, 8, 16), orders):
        x = graphs.reverse(d, d.input(shape))
        y = d.add("TRANSPOSE", [x, graphs.ints(order)], [shape[axis] for axis in order])
        d.graph.outputs.append(graphs.reverse(d, y))
    program = d.program()
    plan, inputs = runs.scheduler_of(program).usual(), runs.noise(program)
    if level in CPUS:
        got = runs.on_core(plan, inputs, level).outputs
    else:
        got = toolchain.run_on_host(plan, inputs, toolchain.Compiler(("gcc",), "gcc"), [level])
    runs.assert_same(program, got, runs.in_micro(ir.write(program), inputs))


def test_only_the_kernels_in_use_are_written():
    d = graphs.Draft(0)
    d.graph.outputs.append(graphs.dense(d, d.input((1, 1, 1, 300)), 20, 300, density=0.05))
    source = emitter.write("net", "net.h", runs.scheduler_of(d.program()).usual())
    assert "l0_dense_sparse_s8(" in source
    assert not re.search("l0_conv|l0_dense_s8|l0_softmax_s8|l0_quantize_f32_s8", source)


def test_two_models_link_into_one_program(tmp_path):
    runs.need("gcc", "g++")
    wanted = []
    for seed, name in enumerate(["wake word", "2nd"]):
        d = graphs.Draft(seed)
        x = d.input((1, 5, 5, 2), Quantization.of(0.1))
        d.graph.outputs.append(graphs.dense(d, graphs.convolution(d, x), 4, density=1))
        (tmp_path / "in.tflite").write_bytes(content := ir.write(d.program()))
        keras_l0.export_c(tmp_path / "in.tflite", tmp_path / f"{name}.c")
        ramp = np.arange(50, dtype=np.int8)[None]
        wanted += runs.in_micro(content, [ramp])[0][0].tolist()
    (tmp_path / "main.cpp").write_text(
        """#include <cstdio>
        #include "wake word.h"
        #include "2nd.h"
        alignas(8) static char arena[WAKE_WORD_ARENA_BYTES + MODEL_2ND_ARENA_BYTES];
        int main() {
            int8_t x[WAKE_WORD_INPUT_BYTES], y[WAKE_WORD_OUTPUT_BYTES + MODEL_2ND_OUTPUT_BYTES];
            for (int i = 0; i < 50; i++) x[i] = int8_t(i);
            wake_word_run(x, y, arena);
            model_2nd_run(x, y + WAKE_WORD_OUTPUT_BYTES, arena);
            for (int value : y) std::printf("%d ", value);
        }"""
    )
    subprocess.run(["gcc", "-c", "wake word.c", "2nd.c"], cwd=tmp_path, check=True)
    subprocess.run(["g++", "main.cpp", "wake word.o", "2nd.o"], cwd=tmp_path, check=True)
    assert list(map(int, subprocess.check_output([tmp_path / "a.out"]).split())) == wanted


def test_names_stay_text():
    d = graphs.Draft(0)
    d.graph.outputs.append(graphs.reverse(d, d.input((1, 2, 3, 4))))
    name = '*/ #error "é" ??/\n\\'
    d.graph.inputs[0].name, d.graph.ops[0].layers = name, (name,)
    network = lowering.lower(d.program())
    runs.assert_exact(d.program(), c.compile(network, Limits()).plan, cpus=())
