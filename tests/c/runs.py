"""Runs a program in TFLite Micro and as C, and skips a test whose tool is absent, except in CI."""

import importlib.util
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from keras_l0 import ir
from keras_l0.c import cpus as known
from keras_l0.c import lowering
from keras_l0.c.measuring import emulator, toolchain
from keras_l0.c.planning.options import Menu
from keras_l0.c.planning.scheduler import Scheduler
from keras_l0.ir import cells, streaming

WARNINGS = "-Wall -Wextra -pedantic -Wshadow -Wconversion -Wcast-align -Wundef -Werror".split()
SANITIZED = "-std=c99 -O0 -fsanitize=address,undefined -fno-sanitize-recover=all".split()
PRICES = known.USUAL.time
_MODULES = ("tflite_micro", "unicorn", "ziglang")


def need(*tools):
    for tool in tools:
        if not (importlib.util.find_spec(tool) if tool in _MODULES else shutil.which(tool)):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{tool} is not installed")


def noise(program, count=4, seed=0):
    """Random inputs, of which the last two are all at the ends of the range."""
    random = np.random.default_rng(seed)
    found = [random.integers(-128, 128, (count, x.size), np.int8) for x in program.main.inputs]
    for rows in found:
        rows[-1], rows[-2] = random.choice([-128, 127]), random.choice([-128, 127], rows.shape[1])
    return found


def in_micro(content, inputs):
    """For each output, a matrix with a row for each example."""
    need("tflite_micro")
    from tflite_micro.python.tflite_micro import runtime

    graph, results = ir.read(content).main, []
    interpreter = runtime.Interpreter.from_bytes(content, arena_size=2**24)
    for example in zip(*inputs, strict=True):
        if streaming.is_reset_for_each_call(graph):
            interpreter.reset()
        for index, (tensor, row) in enumerate(zip(graph.inputs, example, strict=True)):
            interpreter.set_input(row.reshape(tensor.shape), index)
        interpreter.invoke()
        results.append([interpreter.get_output(i).flatten() for i in range(len(graph.outputs))])
    return list(map(np.stack, zip(*results, strict=True)))


def menu_of(program, kinds=None):
    """`kinds` has the kind of the form that each layer with weights must take."""
    has_cells = cells.RECURRENT in program.kinds()  # A file would spell those out.
    network = lowering.lower(program if has_cells else ir.read(ir.write(program)))
    for step, kind in zip([x for x in network.steps if x.weights], kinds or (), strict=bool(kinds)):
        forms = [form for form in step.weights.forms if form.kind == kind][:1]
        step.weights = replace(step.weights, forms=tuple(forms))
    return Menu(network, PRICES)


def scheduler_of(program, kinds=None):
    return Scheduler(menu_of(program, kinds))


def any_plan(program, seed, kinds=None, lengths=(0, 3, 6, 20)):
    """With each sweep, form and way picked at random, so that the slow and lean ones run too."""
    random, menu = np.random.default_rng(seed), menu_of(program, kinds)
    count, sweeps, ways = len(menu.network.steps), [], []

    def pick(options):
        return options[random.integers(len(options))]

    def any_way(at, pace):
        forms = (menu.of_form(at, form, pace) for form in menu.forms(at))
        return pick(pick([options for options in forms if options])).way

    while (at := len(ways)) < count:
        spans = (range(at, end) for end in range(min(at + pick(lengths), count), at + 1, -1))
        size = pick([1, 1, 2, 3, 7])
        if sweep := next(filter(None, (menu.lifetimes.sweep(x, size) for x in spans)), None):
            sweeps.append(sweep)
            ways += map(any_way, sweep.span, sweep.paces)
        else:
            ways.append(any_way(at, None))
    return menu.lifetimes.lay_out(ways, sweeps)


def on_host(plan, inputs):
    need("gcc")
    compiler = toolchain.Compiler(("gcc",), "gcc")
    return toolchain.run_on_host(plan, inputs, compiler, [*SANITIZED, *WARNINGS])


def on_core(plan, inputs, cpu, flags=("-O2",), compiler=None):
    need("unicorn", *[] if compiler else ["ziglang" if cpu == "rv32imc" else "arm-none-eabi-gcc"])
    core, compiler = known.CPUS[cpu], compiler or toolchain.cross_compiler(known.CPUS[cpu])
    built = toolchain.build_for(plan, core, compiler, [*WARNINGS, *flags])
    return emulator.measure(built, plan, core, inputs)


def linked_bytes(function, cpu):
    """The flash that this function of model.c takes with all that it calls."""
    flags = f"-mthumb -mcpu={cpu} -O2 -ffunction-sections -nostartfiles -Wl,--gc-sections"
    subprocess.run(["arm-none-eabi-gcc", *flags.split(), "-e", function, "model.c"], check=True)
    sections = subprocess.check_output(["arm-none-eabi-size", "-A", "a.out"], text=True)
    return sum(map(int, re.findall(r"^\.(?:text|rodata) +(\d+)", sections, re.M)))


def assert_same(program, got, wanted):
    for tensor, mine, theirs in zip(program.main.outputs, got, wanted, strict=True):
        np.testing.assert_array_equal(mine, theirs, f"at {tensor.name}")


def assert_exact(program, plan, cpus=("cortex-m4", "cortex-m0plus")):
    """Under the sanitizers, and on each emulated core. Returns the outputs."""
    inputs = noise(program)
    wanted = in_micro(ir.write(program), inputs)
    assert_same(program, on_host(plan, inputs), wanted)
    for cpu in cpus:
        assert_same(program, on_core(plan, inputs, cpu).outputs, wanted)
    return wanted


_CALLER = """#include <stdio.h>
#include <stdlib.h>
#include "model.h"
int main(void) {
    void *x = malloc(IN), *y = malloc(OUT), *arena = malloc(ARENA);
    while (fread(x, IN, 1, stdin)) RUN(x, y, arena), fwrite(y, OUT, 1, stdout);
    free(x), free(y), free(arena);
    return 0;
}
"""


def called(function, x, like):
    """What this function of model.c gives for each row of `x`, in the shape and type of `like`."""
    arena = f"MODEL{function.removeprefix('model_run').upper()}_ARENA_BYTES"
    arena = arena if arena in Path("model.h").read_text() else "MODEL_ARENA_BYTES"
    macros = {"RUN": function, "ARENA": arena, "IN": x[0].nbytes, "OUT": like[0].nbytes}
    Path("main.c").write_text(_CALLER)
    flags = [*SANITIZED, *WARNINGS, *(f"-D{name}={value}" for name, value in macros.items())]
    subprocess.run(["gcc", *flags, "main.c", "model.c"], check=True)
    found = subprocess.check_output(["./a.out"], input=x.tobytes())
    return np.frombuffer(found, like.dtype).reshape(like.shape)
