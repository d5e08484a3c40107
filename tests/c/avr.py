"""Runs the C on a simulated AVR, whose `int` and pointers have 16 bits."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from c import runs

from keras_l0 import c
from keras_l0.c.measuring import end_values
from keras_l0.c.writing import emitter, header

_RAM = 15_000
"""Of the ATmega1284P's 16 KB, less the stack."""
_MAIN = """#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <string.h>
#include "model.h"

static const int8_t examples[][INPUTS] PROGMEM = {EXAMPLES};
static int8_t ends[INPUTS + OUTPUTS];
static uint64_t arena[MODEL_ARENA_BYTES / 8];

#ifdef MODEL_STATE_BYTES
static uint64_t state[MODEL_STATE_BYTES / 8];
#endif

static void put(int letter) { while (!(UCSR0A & _BV(UDRE0))); UDR0 = letter; }

int main(void)
{
    UCSR0A = _BV(U2X0), UCSR0B = _BV(TXEN0);
#ifdef MODEL_STATE_BYTES
    model_reset(state);
#endif
    extern char __heap_start;
    char *const top = (char *)SP, *deepest = &__heap_start;
    for (char *at = deepest; at < top - 8; at++) *(volatile char *)at = 0x55;
    for (unsigned run = 0; run < sizeof examples / sizeof *examples; run++) {
        memcpy_P(ends, examples[run], INPUTS);
        memset(arena, 0x7F + 37 * run, sizeof arena);
        RUN(ARGUMENTS, MEMORY);
        for (unsigned i = 0; i < OUTPUTS; i++) {
            if (i % 32 == 0) put('\\n'), put('#');
            put('a' + (ends[INPUTS + i] >> 4 & 15)), put('a' + (ends[INPUTS + i] & 15));
        }
    }
    while (*deepest == 0x55) deepest++;
    put('\\n'), put('=');
    for (int count = top - deepest; count; count /= 10) put('0' + count % 10);
    put('\\n');
    cli();
    sleep_mode();
}
"""


def fits(plan):
    is_small = sum(way.constant_bytes for way in plan.ways) < 30_000
    return is_small and plan.arena_bytes + sum(end_values.row_bytes(plan.network)) < _RAM


def run(plan, inputs, flags=("-std=c99", "-Os")):
    """Takes and gives matrices, with a row for each example."""
    runs.need("avr-gcc", "simavr")
    sizes, rows = end_values.row_bytes(plan.network), end_values.joined(inputs)
    macros = {
        "RUN": header.entry("model", plan.network),
        "MEMORY": ", ".join(header.memory(plan.network)),
        "INPUTS": rows.shape[1],
        "OUTPUTS": sum(sizes) - rows.shape[1],
        "EXAMPLES": ", ".join(f"{{{str(row)[1:-1]}}}" for row in rows.tolist()),
        "ARGUMENTS": ", ".join(f"(void *)(ends + {at})" for at in np.cumsum([0, *sizes[:-1]])),
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.h").write_text(header.write("model", plan))
        Path(folder, "model.c").write_text(emitter.write("model", "model.h", plan))
        defined = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        Path(folder, "main.c").write_text(defined + _MAIN)
        compiler = ["avr-gcc", "-mmcu=atmega1284p"]
        subprocess.run([*compiler, *flags, *runs.WARNINGS, "-c", "model.c"], cwd=folder, check=True)
        subprocess.run([*compiler, "-Os", "main.c", "model.o"], cwd=folder, check=True)
        sections = subprocess.check_output(["avr-size", "-A", "model.o"], cwd=folder, text=True)
        command = ["simavr", "-m", "atmega1284p", "-f", "16000000", "a.out"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    # The report's RAM is all that it takes.
    assert not re.findall(r"^\.(?:data|bss|rodata)\S* +[1-9]", sections, re.M)
    stack = int(re.search(r"=(\d+)", done.stdout + done.stderr)[1][::-1])
    noted = re.findall(r"AVR.* ([\d,]+) more bytes of stack", " ".join(plan.network.notes))
    reported = c.measure(plan, None, []).breakdown.stack_bytes
    assert "-O0" in flags or 0 < stack <= reported + sum(int(x.replace(",", "")) for x in noted)
    letters = "".join(re.findall("#([a-p]+)", done.stdout + done.stderr))
    halves = np.frombuffer(letters.encode(), np.uint8) - ord("a")
    outputs = (halves[::2] << 4 | halves[1::2]).view(np.int8).reshape(len(rows), -1)
    return end_values.outputs_in(plan.network, outputs)
