"""Writes the C source of a plan: the kernels in use, the steps, and the functions that run them."""

from keras_l0.c import kernel_files
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import SOFTMAX, Network, Scaling
from keras_l0.c.writing import constants, header, self_test
from keras_l0.c.writing.step_functions import StepFunction, calls_of

_MOST_AVR_BYTES = 64_000
"""An AVR's usual instruction for flash reaches only its first 64 KB."""


def write(name: str, header_name: str, plan: Plan, test: self_test.SelfTest | None = None) -> str:
    """The source. `name` starts its public names, and it includes the file `header_name`."""
    network = plan.network
    lines = [header.MARK, "/* Its header says how to run it. */"]
    lines += [f'#include "{header_name}"', "", "#include <string.h>"]
    if plan.macros:
        lines += ["", *(f"#define {macro}" for macro in plan.macros)]
    if sum(way.constant_bytes for way in plan.ways) > _MOST_AVR_BYTES:
        error = '#error "The weights take more than the 64 KB of flash that an AVR can read here."'
        lines += ["", "#ifdef __AVR__", error, "#endif"]
    kernels = plan.kernels + _float_kernels(network)
    for kernel in kernel_files.in_order(kernels):
        lines += ["", kernel_files.text(kernel).rstrip()]
    defined = constants.Constants()
    steps = [StepFunction(plan, index, defined) for index in range(len(network.steps))]
    lines += [line for step in steps for line in step.lines]
    on_integers = "l0_network" if network.is_scaled else f"{name}_run"
    lines += _run_function(on_integers, plan, steps)
    if header.has_floats(network):
        lines += _float_function(name, on_integers, plan)
    if network.state:
        lines += _reset_function(name, plan)
    if test is not None:
        lines += ["", kernel_files.text("self_test").rstrip()]
        lines += self_test.lines(name, plan, steps, test)
    return "\n".join([*lines, ""])


def _float_kernels(network: Network) -> list[str]:
    kernels = ["quantize"] * any(end.is_float for end in network.inputs)
    kernels += ["dequantize"] * any(end.is_float for end in network.outputs)
    symbols = {symbol for end in network.outputs for symbol, _ in end.scaling or ()}
    return kernels + ["scaling"] * network.is_scaled + ["softmax_f32"] * (SOFTMAX in symbols)


def _run_function(function: str, plan: Plan, steps: list[StepFunction]) -> list[str]:
    network, memory = plan.network, header.memory(plan.network)
    used = {parameter for step in steps for parameter in step.parameters}
    body = [f"(void){x};" for x in (*network.ends, *memory) if x not in used]
    body += [line for _, calls in calls_of(plan, steps) for line in calls]
    return header.function(
        "static " * network.is_scaled + header.declaration(function, network), body
    )


def _float_function(name: str, on_integers: str, plan: Plan) -> list[str]:
    network, tables, before, after, arguments = plan.network, [], [], [], []
    for parameter, end in network.ends.items():
        if not end.is_float:
            arguments.append(parameter)
            continue
        at, is_input = plan.float_offsets[end.buffer], any(end is x for x in network.inputs)
        arguments.append(f"bytes + {at}")
        stored = f"bytes[{at} + i]"
        scale = f"{header.real(end.quantization.scale)}, {end.quantization.zero_point}"
        value = f"{parameter}[i]" if is_input else f"l0_dequantize_s8_f32({stored}, {scale})"
        if scaling := tuple(x for x in end.scaling or () if x[0] != SOFTMAX):
            tables += _scaling(f"l0_{parameter}_scaling", scaling)
            value = f"l0_scale_f32({value}, i, l0_{parameter}_scaling)"
        loop = f"for (int32_t i = 0; i < {end.buffer.size}; i++)"
        if is_input:
            before += [loop, f"    {stored} = l0_quantize_f32_s8({value}, {scale});"]
        else:
            after += [loop, f"    {parameter}[i] = {value};"]
            depths = (values[0] for symbol, values in end.scaling or () if symbol == SOFTMAX)
            after += [f"l0_softmax_f32({parameter}, {end.buffer.size}, {x});" for x in depths]
    run = f"{on_integers}({', '.join(arguments + header.memory(network))});"
    body = ["int8_t *const bytes = (int8_t *)arena;", *before, run, *after]
    return tables + header.function(
        header.declaration(f"{name}_run_float", network, floats=True), body
    )


def _scaling(name: str, scaling: Scaling) -> list[str]:
    lines, entries = [""], []
    for index, (symbol, values) in enumerate(scaling):
        lines += constants.array(f"{name}{index}", values)
        entries.append(f"    {{{name}{index}, {len(values)}, '{symbol}'}},")
    return [
        *lines,
        f"static const l0_scaling {name}[] L0_FLASH = {{",
        *entries,
        "    {0, 0, 0},",
        "};",
    ]


def _reset_function(name: str, plan: Plan) -> list[str]:
    tables, body = [], []
    for index, (buffer, at) in enumerate(plan.state_offsets.items()):
        assert buffer.initial is not None
        if len(values := set(buffer.initial.tobytes())) == 1:
            body.append(f"memset((int8_t *)state + {at}, {values.pop()}, {buffer.nbytes});")
        else:
            tables += ["", *constants.array(f"l0_initial{index}", buffer.initial)]
            body.append(
                f"L0_MEMCPY_FLASH((int8_t *)state + {at}, l0_initial{index}, {buffer.nbytes});"
            )
    return tables + header.function(f"void {name}_reset(void *state)", body)
