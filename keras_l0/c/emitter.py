"""Writes the C source of a plan: the kernels in use, and each step's constants and calls."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_l0.c import header, kernel_files
from keras_l0.c.memory import Plan
from keras_l0.c.steps import (
    CHANCES,
    Array,
    Buffer,
    Call,
    Function,
    Network,
    Place,
    Record,
    Scaling,
    Scratch,
)

STEP_PREFIX = "l0_step"
"""Each step is a function of its own, so that a profiler shows the layers."""


def kernels_of(plan: Plan) -> list[str]:
    parts = (part for way in plan.ways for part in way.parts())
    return [part.kernel for part in parts if isinstance(part, Function) and part.kernel]


def float_kernels(network: Network) -> list[str]:
    """What the function on floats needs besides."""
    kernels = ["quantize"] * any(end.is_float for end in network.inputs)
    kernels += ["dequantize"] * any(end.is_float for end in network.outputs)
    symbols = {symbol for end in network.outputs for symbol, _ in end.scaling or ()}
    return kernels + ["scaling"] * network.is_scaled + ["chances"] * (CHANCES in symbols)


def _array(name: str, values: np.ndarray) -> list[str]:
    kind, count = f"{values.dtype.name}_t", {1: 16, 2: 12, 4: 8}[values.itemsize]
    spell: Callable[[Any], str] = "0x{:08X}".format if values.dtype == np.uint32 else str
    if values.dtype == np.float32:
        kind, count, spell = "float", 5, header.real
    items = list(map(spell, values.tolist()))
    rows = (", ".join(items[at : at + count]) for at in range(0, len(items), count))
    opening = f"static const {kind} {name}[{len(items)}] = {{"
    return [opening, *(f"    {row}," for row in rows), "};"]


def _sum(base: str, offset: int, strides: dict[str, int]) -> str:
    terms = [str(offset)] * bool(offset) + [f"{x} * {step}" for x, step in strides.items() if step]
    inner = " + ".join(terms)
    return f"{base} + ({inner})" if len(terms) > 1 else f"{base} + {inner}" if terms else base


class _Source:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.lines = plan, list[str]()
        self.ends = header.ends(plan.network)
        self.names: dict[object, str] = {end.buffer: name for name, end in self.ends.items()}

    def define(self, part: object, prefix: str) -> None:
        """Writes a constant, unless an earlier step has."""
        part = part.buffer if isinstance(part, Place) else part
        if part in self.names:
            return
        if isinstance(part, Buffer) and part.data is not None:
            self.names[part] = f"{prefix}_constant{len(self.names)}"
            self.lines += _array(self.names[part], part.data)
        elif isinstance(part, Array):
            self.names[part] = f"{prefix}_{part.role}"
            self.lines += _array(self.names[part], part.values)
        elif isinstance(part, Record):
            self.names[part] = f"{prefix}_settings"
            self.lines.append(f"static const {part.type} {self.names[part]} = {{")
            self.lines += [f"    {self.spell(x)}, /* {key} */" for key, x in part.fields.items()]
            self.lines.append("};")

    def spell(self, value: object) -> str:
        if isinstance(value, tuple):
            return f"{{{', '.join(map(str, value))}}}"
        if isinstance(value, Function):
            return value.name
        if isinstance(value, Array | Record):
            return "&" * isinstance(value, Record) + self.names[value]
        return str(value)

    def call(self, call: Call, scratch: Buffer) -> list[str]:
        loops = {axis: count for axis, count in enumerate(call.loops) if count > 1}
        arguments = []
        for x in call.arguments:
            if isinstance(x, Place):
                offset = x.offset + self.plan.offsets.get(x.buffer, 0)
                strides = {f"i{axis}": x.strides[axis] for axis in loops}
                arguments.append(_sum(self.names.get(x.buffer, "arena"), offset, strides))
            elif isinstance(x, Scratch):
                arguments.append(_sum("arena", self.plan.offsets[scratch], {}))
            else:
                arguments.append(self.spell(x))
        lines = [f"for (int32_t i{x} = 0; i{x} < {count}; i{x}++)" for x, count in loops.items()]
        lines = ["    " * depth + line for depth, line in enumerate(lines, 1)]
        indent = "    " * (len(lines) + 1)
        text = f"{call.function.name}({', '.join(arguments)});"
        return lines + textwrap.wrap(
            text,
            100,
            initial_indent=indent,
            subsequent_indent=indent + "    ",
            break_long_words=False,
        )

    def step(self, index: int) -> tuple[str, list[str]]:
        """Writes a step. Returns its function's name and parameters."""
        plan = self.plan
        step, way, scratch = plan.network.steps[index], plan.ways[index], plan.scratch[index]
        name = f"{STEP_PREFIX}{index}_{header.identifier(step.layer)[:32].rstrip('_')}"
        self.lines += ["", f"/* {header.comment(step.layer)}: {way.kind or step.kind} */"]
        for part in way.parts():
            self.define(part, name.replace(STEP_PREFIX, "l0_data", 1))
        used = {*step.reads, step.writes, scratch}
        types = {
            parameter: "int8_t" if end.buffer is step.writes else "const int8_t"
            for parameter, end in self.ends.items()
            if end.buffer in used
        } | ({"arena": "int8_t"} if used & plan.offsets.keys() else {})
        parameters = ", ".join(f"{kind} *{parameter}" for parameter, kind in types.items())
        self.lines += [f"L0_APART void {name}({parameters})", "{"]
        self.lines += [line for call in way.calls for line in self.call(call, scratch)] + ["}"]
        return name, list(types)


def _scaling(name: str, scaling: Scaling) -> list[str]:
    lines, entries = [""], []
    for index, (symbol, values) in enumerate(scaling):
        lines += _array(f"{name}{index}", values)
        entries.append(f"    {{{name}{index}, {len(values)}, '{symbol}'}},")
    return [*lines, f"static const l0_scaling {name}[] = {{", *entries, "    {0, 0, 0},", "};"]


def _float_function(name: str, on_int8: str, plan: Plan) -> list[str]:
    constants, before, after, arguments, at = [], [], [], [], plan.arena
    for index, (parameter, end) in enumerate(header.ends(plan.network).items()):
        if not end.is_float:
            arguments.append(parameter)
            continue
        is_input, stored = index < len(plan.network.inputs), f"bytes[{at} + i]"
        arguments.append(f"bytes + {at}")
        at += end.buffer.size
        scale = f"{header.real(end.quantization.scale)}, {end.quantization.zero_point}"
        value = f"{parameter}[i]" if is_input else f"l0_dequantize({stored}, {scale})"
        steps = end.scaling or ()
        if scaling := tuple(step for step in steps if step[0] != CHANCES):
            constants += _scaling(f"l0_{parameter}_scaling", scaling)
            value = f"l0_scale({value}, i, l0_{parameter}_scaling)"
        loop = f"for (int32_t i = 0; i < {end.buffer.size}; i++)"
        if is_input:
            before += [loop, f"    {stored} = l0_quantize({value}, {scale});"]
        else:
            after += [loop, f"    {parameter}[i] = {value};"]
            depths = (values[0] for symbol, values in steps if symbol == CHANCES)
            after += [f"l0_chances({parameter}, {end.buffer.size}, {x});" for x in depths]
    run = f"{on_int8}({', '.join(arguments)}, arena);"
    body = ["int8_t *const bytes = (int8_t *)arena;", *before, run, *after]
    signature = header.declaration(f"{name}_run_float", plan.network, floats=True)
    return [*constants, "", signature, "{", *(f"    {line}" for line in body), "}"]


def write(name: str, header_name: str, plan: Plan) -> str:
    """The source. `name` starts its public names, and it includes the file `header_name`."""
    network, source = plan.network, _Source(plan)
    kernels = kernels_of(plan) + float_kernels(network)
    source.lines += [header.MARK, "/* Its header says how to run it. */"]
    source.lines += [f'#include "{header_name}"', "", "#include <string.h>"]
    if plan.macros:
        source.lines += ["", *(f"#define {macro}" for macro in plan.macros)]
    for kernel in kernel_files.in_order(kernels):
        source.lines += ["", kernel_files.text(kernel).rstrip()]
    calls = [source.step(index) for index in range(len(network.steps))]
    used = {parameter for _, parameters in calls for parameter in parameters}
    body = [f"(void){x};" for x in (*source.ends, "arena") if x not in used]
    for function, parameters in calls:
        arguments = ("(int8_t *)arena" if x == "arena" else x for x in parameters)
        body.append(f"{function}({', '.join(arguments)});")
    on_int8 = "l0_network" if network.is_scaled else f"{name}_run"
    signature = "static " * network.is_scaled + header.declaration(on_int8, network)
    source.lines += ["", signature, "{", *(f"    {x}" for x in body), "}"]
    if header.has_floats(network):
        source.lines += _float_function(name, on_int8, plan)
    return "\n".join([*source.lines, ""])
