"""A file as C source for firmware: the array, and a header with what it takes to run it."""

import re
import textwrap
from collections.abc import Sequence

MARK = "// A TFLite model, written by keras_l0."
_METHODS = {
    "BATCH_MATMUL": "BatchMatMul",
    "CUMSUM": "CumSum",
    "PADV2": "PadV2",
    "TFLM_DECODE": "Decode",
    "UNIDIRECTIONAL_SEQUENCE_LSTM": "UnidirectionalSequenceLSTM",
}


def array_name(stem: str) -> str:
    """The C identifier for a file of this name."""
    return "g_" + re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")


def resolver_method(operator: str) -> str:
    """The method of `MicroMutableOpResolver` that adds an operator."""
    return "Add" + _METHODS.get(operator, operator.title().replace("_", ""))


def _declarations(name: str) -> str:
    return f"extern const unsigned char {name}[];\nextern const unsigned int {name}_len;\n"


def source(content: bytes, name: str) -> str:
    """C11 and C++ source that defines `<name>` and `<name>_len`."""
    rows = (content[start : start + 16] for start in range(0, len(content), 16))
    body = textwrap.indent("\n".join(" ".join(f"0x{b:02x}," for b in row) for row in rows), "  ")
    return (
        f"{MARK}\n#ifndef __cplusplus\n#include <stdalign.h>\n#endif\n\n{_declarations(name)}\n"
        f"alignas(16) const unsigned char {name}[] = {{\n{body}\n}};\n"
        f"const unsigned int {name}_len = {len(content)};\n"
    )


def header(name: str, body: str = "") -> str:
    """A header that declares the array, and goes on with `body`."""
    guard = f"KERAS_L0_{name.upper()}_H_"
    return f"{MARK}\n#ifndef {guard}\n#define {guard}\n\n{_declarations(name)}{body}\n#endif\n"


def micro_setup(name: str, operators: Sequence[str], arena: int, measured: bool) -> str:
    """C++ for the arena's size and the operators. As a template it needs no include path."""
    origin = (
        "Measured with the reference kernels on a 64-bit computer."
        if measured
        else "An ample estimate, as the `tflite-micro` package was not there to measure it."
    )
    calls = "".join(f"  if (resolver.{resolver_method(x)}()) return false;\n" for x in operators)
    return (
        f"\n#ifdef __cplusplus\n// {origin}\n"
        "// Optimized kernels can need more: see `arena_used_bytes()` on the device.\n"
        f"constexpr unsigned long {name}_arena_size = {arena};\n"
        f"constexpr unsigned int {name}_op_count = {max(len(operators), 1)};\n\n"
        f"// Fills a tflite::MicroMutableOpResolver<{name}_op_count>. Returns whether it could.\n"
        f"template <typename Resolver>\nbool {name}_add_ops(Resolver& resolver) {{\n"
        f"{calls}  return true;\n}}\n#endif\n"
    )
