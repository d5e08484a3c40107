"""A file as C source for firmware: the array, and a header with what it takes to run it."""

import re
import textwrap
from pathlib import Path

from keras_l0._utils.files import FileKind
from keras_l0.ir import Program, Tensor, streaming

MARK = "// A TFLite model, written by keras_l0."
SOURCE = FileKind.starting("keras_l0 did not write it as a C array", MARK)
_METHODS = {
    "BATCH_MATMUL": "BatchMatMul",
    "CUMSUM": "CumSum",
    "PADV2": "PadV2",
    "TFLM_DECODE": "Decode",
    "UNIDIRECTIONAL_SEQUENCE_LSTM": "UnidirectionalSequenceLSTM",
}
_FOR_INT16 = "ADD AVERAGE_POOL_2D CONV_2D DEPTHWISE_CONV_2D FULLY_CONNECTED MAX_POOL_2D SOFTMAX"
_HAVE_KERNELS_FOR_ONE_TYPE = {
    "int8": [*_FOR_INT16.split(), "MUL", "TRANSPOSE_CONV"],
    "int16": _FOR_INT16.split(),
}
"""Those whose `Register_..._INT8()` the resolver's own header declares."""
_RESOLVER = "tensorflow/lite/micro/micro_mutable_op_resolver.h"
_A_KERNEL = "tensorflow/lite/micro/kernels/conv.h"


def files(path: Path, content: bytes, body: str, notes: list[str]) -> dict[Path, bytes]:
    """The source and its header. A header of the user's own is left alone, with a note."""
    name = array_name(path.stem)
    array, declarations = source(content, name).encode(), header(name, body).encode()
    beside = path.with_suffix(".h")
    if path.suffix.lower() == ".h":
        return {path: declarations + array}
    if not SOURCE.may_replace(beside):
        notes.append(f"No header was written, as '{beside}' is not ours. Move it to get one.")
        return {path: array}
    return {path: array, beside: declarations}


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


def ends(name: str, program: Program) -> str:
    """Macros for each input and output. One that is alone has no number."""
    parts = []
    for side, tensors in (("input", program.main.inputs), ("output", program.main.outputs)):
        for number, tensor in enumerate(tensors):
            prefix = f"{name}_{side}{number if len(tensors) > 1 else ''}".upper()
            parts.append(_end(prefix, side, tensor))
    return "".join(parts)


def _end(prefix: str, side: str, tensor: Tensor) -> str:
    # A name may hold a line break, a trigraph or the end of a comment.
    shown = re.sub(r"[^A-Za-z0-9_.:-]", "_", tensor.name)
    macros: dict[str, object] = {"SHAPE": "{" + ", ".join(map(str, tensor.shape)) + "}"}
    macros |= {"SIZE": tensor.size, "BYTES": tensor.nbytes}
    meaning = ""
    if (found := tensor.quantization) is not None:
        macros |= {"SCALE": f"{found.scale:.8e}f", "ZERO_POINT": f"({found.zero_point})"}
        meaning = " A value q stands for (q - ZERO_POINT) * SCALE."
    lines = "".join(f"#define {prefix}_{key} {value}\n" for key, value in macros.items())
    return f"\n// The {side} '{shown}', in {tensor.dtype.name}.{meaning}\n{lines}"


def micro_setup(name: str, program: Program, arena: int, measured: bool) -> str:
    """C++ for the arena's size and the operators. As a template it needs no include path."""
    origin = (
        "Measured with the reference kernels on a 64-bit computer, plus CMSIS-NN's buffers."
        if measured
        else "An ample estimate, as the `tflite-micro` package was not there to measure it."
    )
    macro, kinds = f"{name.upper()}_KERNEL", sorted(program.kinds())
    calls = [(resolver_method(kind), _registration(program, kind)) for kind in kinds]
    lines = "".join(
        f"  if (resolver.{method}({kernel and f'{macro}({kernel})'})) return false;\n"
        for method, kernel in calls
    )
    kernels = (
        "// With CMSIS-NN, kernels for one type link far less code than the default ones.\n"
        f'#if defined(__has_include)\n#if __has_include("{_A_KERNEL}")\n#include "{_RESOLVER}"\n'
        f"#define {macro}(registration) registration\n#endif\n#endif\n"
        f"#ifndef {macro}\n#define {macro}(registration)\n#endif\n\n"
    ) * any(kernel for _, kernel in calls)
    states = ""
    if count := streaming.count_states(program):
        states = (
            "// The model has a state. Its interpreter needs `MicroResourceVariables::Create(\n"
            "// allocator, state_count)`. Call its `Reset()` to start a new sequence.\n"
            f"constexpr int {name}_state_count = {count};\n\n"
        )
    return (
        f"\n#ifdef __cplusplus\n{kernels}// {origin}\n"
        "// Other vendors' kernels can need more: see `arena_used_bytes()` on the device.\n"
        f"constexpr unsigned long {name}_arena_size = {arena};\n"
        f"constexpr unsigned int {name}_op_count = {max(len(kinds), 1)};\n\n{states}"
        f"// Fills a tflite::MicroMutableOpResolver<{name}_op_count>. Returns whether it could.\n"
        f"template <typename Resolver>\nbool {name}_add_ops(Resolver& resolver) {{\n"
        f"{lines}  return true;\n}}\n#endif\n"
    )


def _registration(program: Program, kind: str) -> str:
    """The kernel for one type, if every operator of this kind computes in that."""
    dtype, *others = {x.dtype.name for _, op in program.ops(kind) for x in op.outputs} or {""}
    if others or kind not in _HAVE_KERNELS_FOR_ONE_TYPE.get(dtype, ()):
        return ""
    return f"tflite::Register_{kind}_{dtype.upper()}()"
