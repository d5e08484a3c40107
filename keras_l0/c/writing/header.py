"""Writes the header, and spells the names and declarations that the source shares with it."""

import re
import textwrap

import numpy as np

from keras_l0.c.network import End, Network
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import FLOAT32, INT8, UINT8
from keras_l0.c.typed import type_name

MARK = "/* A neural network in C99, written by keras_l0. */"
_MEMORY = (
    "The arena may hold anything before, and is free for other uses after. The code has no "
    "memory of its own, so runs that share none can go on at once. The inputs, the outputs and "
    "the arena must not overlap."
)


def identifier(text: str) -> str:
    """A name for C, made from a file's or a layer's."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def comment(text: str) -> str:
    """Text that cannot end a comment, start another, or continue a line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;/()\[\]=+-]", "_", text)


def real(value: float) -> str:
    """A literal that reads back as the same float32."""
    text = f"{value:.9g}"
    return f"{text}f" if "." in text or "e" in text else f"{text}.0f"


def memory(network: Network) -> list[str]:
    """The parameters after the inputs and the outputs."""
    return ["arena"] + ["state"] * bool(network.state)


def entry(name: str, network: Network) -> str:
    """The function that gets run and measured. It is named for its inputs, if they are not int8."""
    if network.is_scaled:
        return f"{name}_run_float"
    others = [end.buffer.dtype.name for end in network.inputs if end.buffer.dtype != INT8]
    return f"{name}_run_{max(others)}" if others else f"{name}_run"


def wrapped(network: Network) -> dict[str, dict[str, np.dtype]]:
    """For each function that converts some ends, the end of its name and its parameters' types."""
    ends, found = network.ends.items(), {}
    if any(end.is_float for _, end in ends):
        found["float"] = {x: FLOAT32 if end.is_float else end.buffer.dtype for x, end in ends}
    if any(end.has_pixels for _, end in ends) and not entry("", network).endswith("uint8"):
        found["uint8"] = {x: UINT8 if end.has_pixels else network.dtype(end) for x, end in ends}
    return found


def declaration(name: str, network: Network, types: dict[str, np.dtype] | None = None) -> str:
    """Without `types`, it takes the values as they are stored."""
    parameters = [
        f"{'const ' * (index < len(network.inputs))}"
        f"{type_name(types[parameter] if types else end.buffer.dtype)} *{parameter}"
        for index, (parameter, end) in enumerate(network.ends.items())
    ]
    parameters += [f"void *{x}" for x in memory(network)]
    return f"void {name}({', '.join(parameters)})"


def function(signature: str, body: list[str]) -> list[str]:
    return ["", signature, "{", *(f"    {line}" for line in body), "}"]


def _block(text: str) -> list[str]:
    *lines, last = textwrap.wrap(text, 97, initial_indent="/* ", subsequent_indent=" * ")
    return ["", *lines, f"{last} */"]


def _end(prefix: str, parameter: str, end: End, is_real: bool) -> list[str]:
    title = (
        f"{parameter}: '{comment(end.name)[:80]}', of shape {list(end.shape)} in row-major order"
    )
    size = f"#define {prefix}_BYTES {end.buffer.size if is_real else end.buffer.nbytes}"
    if is_real:
        return [*_block(f"{title}. BYTES is the number of its floats."), size]
    return [
        *_block(f"{title}. A value q stands for (q-ZERO_POINT)*SCALE."),
        size,
        *[f"#define {prefix}_VALUES {end.buffer.size}"] * (end.buffer.dtype.itemsize > 1),
        f"#define {prefix}_SCALE {real(end.quantization.scale)}",
        f"#define {prefix}_ZERO_POINT ({end.quantization.zero_point})",
    ]


def write(name: str, plan: Plan, self_test_bytes: int = 0) -> str:
    """The header. It declares a self-test if that is given its size."""
    network, macro = plan.network, name.upper()
    lines = [MARK, f"#ifndef {macro}_H_INCLUDED", f"#define {macro}_H_INCLUDED", ""]
    lines += ["#include <stdint.h>"]
    lines += _block("The working memory of one run. It must be aligned to 8 bytes.")
    lines += [f"#define {macro}_ARENA_BYTES {max(plan.arena_bytes, 8)}"]
    for parameter, end in network.ends.items():
        is_real = network.dtype(end).kind == "f"
        lines += _end(f"{macro}_{parameter.upper()}", parameter, end, is_real)
        sizes = ", ".join(map(str, end.shape or [1]))
        lines += [f"#define {macro}_{parameter.upper()}_SHAPE {{{sizes}}}"]
    lines += ["", "#ifdef __cplusplus", 'extern "C" {', "#endif"]
    if network.state:
        lines += _block(
            "What the model remembers between runs. It must be aligned to 8 bytes, and be reset "
            "before the first run of each sequence."
        )
        lines += [f"#define {macro}_STATE_BYTES {plan.state_bytes}"]
        lines += [f"void {name}_reset(void *state);"]
    if network.is_scaled:
        lines += _block(
            "Runs the model once. It computes in float32 at its inputs or outputs, so there is no "
            f"function on integers. {_MEMORY}"
        )
        lines += [f"#define {macro}_FLOAT_ONLY 1"]
    else:
        lines += _block(f"Runs the model once. {_MEMORY}")
        lines += [f"{declaration(entry(name, network), network)};"]
    for suffix, types in wrapped(network).items():
        if suffix == "uint8" or not network.is_scaled:
            lines += _block(
                f"The same with {'real numbers' if suffix == 'float' else 'uint8 inputs'}. Their "
                "stored forms are kept in the arena, so it needs this one."
            )
        lines += [f"#define {macro}_{suffix.upper()}_ARENA_BYTES {max(plan.float_arena, 8)}"]
        lines += [f"{declaration(f'{name}_run_{suffix}', network, types)};"]
    if self_test_bytes:
        lines += _block(
            "Returns 0 if this board and this compiler give the right outputs. It runs the model "
            "three times, in memory that must be aligned to 8 bytes and may hold anything."
        )
        lines += [f"#define {macro}_SELF_TEST_BYTES {self_test_bytes}"]
        lines += [f"int {name}_self_test(void *memory);"]
    lines += ["", "#ifdef __cplusplus", "}", "#endif", "", "#endif", ""]
    return "\n".join(lines)
