"""Finds compilers, and builds the generated C for this computer and for a microcontroller."""

import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_l0.c.cpus import CPUS, Cpu
from keras_l0.c.measuring import end_values
from keras_l0.c.planning.arena import Plan
from keras_l0.c.typed import type_name
from keras_l0.c.writing import emitter, header
from keras_l0.errors import ExportError

_EXTRA = "Install it with: pip install 'keras-l0[arm]'"
_LINKER_SCRIPT = """SECTIONS {
    . = 0x1000;
    .text : { *(.text*) *(.rodata*) *(.srodata*) }
    /DISCARD/ : { *(.ARM.exidx*) *(.ARM.extab*) *(.eh_frame*) }
}
"""
# zig has these two functions for a bare processor, and no header for them.
STRING_H = """#include <stddef.h>
void *memcpy(void *to, const void *from, size_t count);
void *memset(void *to, int value, size_t count);
"""
_MAIN = """#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "model.h"

int main(void)
{{
    static const size_t sizes[] = {{{sizes}}};
    enum {{ INPUTS = {inputs}, ENDS = sizeof sizes / sizeof *sizes }};
    FILE *in = fopen("inputs", "rb"), *out = fopen("outputs", "wb");
    void *arena = malloc(MODEL_ARENA_BYTES);
    void *ends[ENDS], *state = {state};
    int run, i;
    {reset}
    for (i = 0; i < ENDS; i++) ends[i] = malloc(sizes[i]);
    for (run = 0; run < {runs}; run++) {{
        for (i = 0; i < INPUTS; i++)
            if (fread(ends[i], 1, sizes[i], in) != sizes[i]) return 1;
        memset(arena, 0x7F + 37 * run, MODEL_ARENA_BYTES);
        {entry}({arguments});
        for (; i < ENDS; i++) fwrite(ends[i], 1, sizes[i], out);
    }}
    for (i = 0; i < ENDS; i++) free(ends[i]);
    free(arena), free(state);
    return fclose(in) | fclose(out);
}}
"""


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    name: str

    @property
    def is_zig(self) -> bool:
        return "ziglang" in self.command


def _run(command: Sequence[str], folder: Path | None, what: str) -> str:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ExportError(f"{what} could not be started: {error.strerror}.") from None
    if done.returncode:
        said = done.stderr.strip()[:1500]
        raise ExportError(f"{what} failed with status {done.returncode}.\n{said}".strip())
    return done.stdout


def zig() -> Compiler | None:
    if importlib.util.find_spec("ziglang") is None:
        return None
    command = (sys.executable, "-m", "ziglang")
    return Compiler((*command, "cc"), f"zig {_run([*command, 'version'], None, 'zig').strip()}")


@functools.cache
def _works(command: tuple[str, ...]) -> bool:
    """A firmware engineer's CC is often a cross compiler, whose programs do not run here."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "probe.c").write_text("#include <stdio.h>\nint main(void) { return 0; }\n")
        try:
            _run([*command, "probe.c", "-o", "probe.exe"], Path(name), "The compiler")
            _run([os.path.join(name, "probe.exe")], Path(name), "Its program")
        except ExportError:
            return False
    return True


def host_compiler() -> Compiler | None:
    """The first that works of the one that `CC` names, those on the path, and zig."""
    for command in (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]):
        found = shutil.which(command[0]) if command else None
        if found and _works(whole := (os.path.abspath(found), *command[1:])):
            return Compiler(whole, Path(found).name)
    return compiler if (compiler := zig()) and _works(compiler.command) else None


def cross_compiler(cpu: Cpu) -> Compiler:
    """arm-none-eabi-gcc if it is on the path, has its C library and suits, or else zig."""
    if cpu.gcc_flags and (found := shutil.which("arm-none-eabi-gcc")):
        found = os.path.abspath(found)
        if os.path.isabs(_run([found, "-print-file-name=libc.a"], None, found).strip()):
            version = _run([found, "-dumpversion"], None, found).strip()
            return Compiler((found,), f"arm-none-eabi-gcc {version}")
    if compiler := zig():
        return compiler
    raise ExportError(f"`cpu` needs a compiler for {cpu.name}, and none was found. {_EXTRA}")


def require_cpu(cpu: str | None, times: Sequence[str] = ()) -> None:
    """Fails now if the code, and these of its `TIMES`, could not be measured on it later."""
    if cpu is None:
        if times:
            raise ValueError(f"`{times[0]}` needs a `cpu` to count them on, such as cortex-m4.")
        return
    if cpu not in CPUS:
        raise ValueError(f"`cpu` must be one of {', '.join(CPUS)}. Received: cpu={cpu!r}.")
    if "cycles" in times and CPUS[cpu].timing is None:
        timed = ", ".join(name for name, x in CPUS.items() if x.timing)
        raise ValueError(
            f"`cycles` are estimated only for {timed}. Received: cpu={cpu!r}. For that one, limit "
            "`instructions`."
        )
    if importlib.util.find_spec("unicorn") is None:
        raise ExportError(f"`cpu` needs the emulator Unicorn, which is missing. {_EXTRA}")
    cross_compiler(CPUS[cpu])


def _sources(plan: Plan) -> dict[str, bytes]:
    """Under a fixed name, so that no text of the user's gets into a command."""
    source = emitter.write("model", "model.h", plan)
    return {"model.h": header.write("model", plan).encode(), "model.c": source.encode()}


def _write(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        (folder / name).write_bytes(content)


def run_on_host(
    plan: Plan, inputs: Sequence[np.ndarray], compiler: Compiler, flags: Sequence[str] = ("-O1",)
) -> list[np.ndarray]:
    """The outputs for each example. Inputs and outputs are matrices with a row for each.

    For a model with state, the examples are one sequence.
    """
    network = plan.network
    sizes, types = (
        end_values.row_bytes(network),
        map(network.dtype, network.inputs + network.outputs),
    )
    ends = [f"({type_name(x)} *)ends[{index}]" for index, x in enumerate(types)]
    main = _MAIN.format(
        sizes=", ".join(map(str, sizes)),
        inputs=len(inputs),
        runs=len(inputs[0]),
        entry=header.entry("model", network),
        arguments=", ".join(ends + header.memory(network)),
        state="malloc(MODEL_STATE_BYTES)" if network.state else "NULL",
        reset="model_reset(state);" * bool(network.state),
    )
    files = {
        **_sources(plan),
        "main.c": main.encode(),
        "inputs": end_values.joined(inputs).tobytes(),
    }
    outputs = np.frombuffer(run_program(files, compiler, flags), np.int8)
    return end_values.outputs_in(network, outputs.reshape(len(inputs[0]), -1))


def run_program(
    files: dict[str, bytes], compiler: Compiler, flags: Sequence[str] = ("-O1",)
) -> bytes:
    """Compiles and runs the C among these files, and gives the file `outputs` that it writes."""
    with tempfile.TemporaryDirectory() as name:
        _write(files, folder := Path(name))
        sources = [x for x in files if x.endswith(".c")]
        command = [*compiler.command, *flags, *sources, "-o", "model.exe"]
        _run(command, folder, f"Compiling the C with {compiler.name}")
        _run([str(folder / "model.exe")], folder, "Running the C on this computer")
        return (folder / "outputs").read_bytes()


def build_for(plan: Plan, cpu: Cpu, compiler: Compiler, flags: Sequence[str] = ("-O2",)) -> bytes:
    """An ELF file with the functions that the user calls and all that they call, and no more."""
    if compiler.is_zig:
        target = [*cpu.zig_flags, "-I."]
        target += ["-fno-sanitize=undefined", "-fomit-frame-pointer", "-fno-unwind-tables"]
    else:
        target = [*(cpu.gcc_flags or ()), "-nostartfiles"]
    entry = header.entry("model", plan.network)
    linking = ["-ffunction-sections", "-Wl,--gc-sections", "-Wl,-T,link.ld", f"-Wl,-e,{entry}"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(_sources(plan), folder)
        kept = "EXTERN(model_reset)\n" * bool(plan.network.state)
        (folder / "link.ld").write_text(kept + _LINKER_SCRIPT)
        if compiler.is_zig:
            (folder / "string.h").write_text(STRING_H)
        command = [*compiler.command, *target, *flags, *linking, "model.c", "-o", "model.elf"]
        _run(command, folder, f"Compiling the C with {compiler.name}")
        return (folder / "model.elf").read_bytes()
