"""Writes the C source of a plan: the kernels in use, the steps, and the functions that run them."""

from keras_l0.c import kernel_files
from keras_l0.c.planning.arena import Plan
from keras_l0.c.writing import constants, header, self_test, wrappers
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
    if sum(plan.constant_bytes) > _MOST_AVR_BYTES:
        error = '#error "The weights take more than the 64 KB of flash that an AVR can read here."'
        lines += ["", "#ifdef __AVR__", error, "#endif"]
    kernels = plan.kernels + wrappers.kernels(network)
    for kernel in kernel_files.in_order(kernels):
        lines += ["", kernel_files.text(kernel).rstrip()]
    defined = constants.Constants()
    steps = [StepFunction(plan, index, defined) for index in range(len(network.steps))]
    lines += [line for step in steps for line in step.lines]
    inner = "l0_network" if network.is_scaled else header.entry(name, network)
    lines += _run_function(inner, plan, steps) + wrappers.tables(network)
    for suffix, types in header.wrapped(network).items():
        signature = header.declaration(f"{name}_run_{suffix}", network, types)
        lines += header.function(signature, wrappers.body(plan, inner, types))
    if network.state:
        lines += _reset_function(name, plan)
    if test is not None:
        lines += ["", kernel_files.text("self_test").rstrip()]
        lines += self_test.lines(name, plan, steps, test)
    return "\n".join([*lines, ""])


def _run_function(function: str, plan: Plan, steps: list[StepFunction]) -> list[str]:
    network, memory = plan.network, header.memory(plan.network)
    used = {parameter for step in steps for parameter in step.parameters}
    body = [f"(void){x};" for x in (*network.ends, *memory) if x not in used]
    body += [line for _, calls in calls_of(plan, steps) for line in calls]
    return header.function(
        "static " * network.is_scaled + header.declaration(function, network), body
    )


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
