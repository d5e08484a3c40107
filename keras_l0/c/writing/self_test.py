"""Writes `model_self_test`, which runs the model on noise and compares what it gives.

A network can give the same outputs for all noise, whatever its first layers compute. So the test
also runs the steps one by one, and adds what each of them writes to a checksum. It has no tables,
so a linker that drops unused functions leaves nothing of it.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_l0.c.network import End, Network
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import Buffer
from keras_l0.c.typed import type_name
from keras_l0.c.writing import header
from keras_l0.c.writing.step_functions import StepFunction, calls_of

RUNS = "l0_test_runs"
"""The function that gives the checksum, and leaves the outputs of its last run in the memory."""
_COMPARED, _MARGIN = 8, 0.05
"""Of an output that float32 has rounded: how many values, and within what share of their size."""
_FLOAT_LEVELS = 255


class SelfTest(NamedTuple):
    """The noise to run on, and what the C gives for it on this computer.

    Attributes:
        ranges: For each input, the lowest and the highest value to give the public function.
    """

    ranges: Sequence[tuple[float, float]]
    checksum: int = 0
    outputs: Sequence[np.ndarray] = ()


def offsets(plan: Plan) -> dict[str, int]:
    """Where each parameter points in the test's memory, and the `"end"` of that."""
    network = plan.network
    sizes = {"arena": plan.arena_bytes, "state": plan.state_bytes}
    for name, end in network.ends.items():
        sizes[name] = max(end.buffer.nbytes, end.buffer.size * network.dtype(end).itemsize)
    starts = itertools.accumulate((-(-size // 8) * 8 for size in sizes.values()), initial=0)
    return dict(zip([*sizes, "end"], starts, strict=True))


def lines(name: str, plan: Plan, steps: Sequence[StepFunction], test: SelfTest) -> list[str]:
    network, inexact = plan.network, _inexact(plan.network)
    is_exact = not network.is_scaled and not inexact
    runs = ["uint32_t seed = 1, sum = 0;", *_pointers(plan, {})]
    runs += [f"{name}_reset(state);"] * bool(network.state)
    runs += ["for (int32_t share = 1; share <= 4; share *= 4) { /* Loud noise, and then quiet. */"]
    runs += [f"    {line}" for line in _stepwise(plan, steps, inexact, test)]
    runs += ["}", "return l0_test_call(memory, seed, sum);"]

    public = {x: network.dtype(end) for x, end in network.ends.items()}
    call = _pointers(plan, public)
    for (parameter, end), bounds in zip(_inputs(network), test.ranges, strict=True):
        call += _filled(parameter, end, public[parameter], *bounds)
    call += [f"{header.entry(name, network)}({', '.join([*public, *header.memory(network)])});"]
    call += [_summed(x, end.buffer) for x, end in _outputs(network) if is_exact]

    checks = [f"if ({RUNS}((int8_t *)memory) != UINT32_C({test.checksum})) return 1;"]
    for (parameter, _), wanted in zip(_outputs(network), test.outputs, strict=False):
        checks += [] if is_exact else _near(plan, parameter, wanted)
    return [
        *header.function(
            "static uint32_t l0_test_call(int8_t *memory, uint32_t seed, uint32_t sum)",
            [*call, "return sum;"],
        ),
        *header.function(f"static uint32_t {RUNS}(int8_t *memory)", runs),
        *header.function(f"int {name}_self_test(void *memory)", [*checks, "return 0;"]),
    ]


def _inputs(network: Network) -> list[tuple[str, End]]:
    return list(network.ends.items())[: len(network.inputs)]


def _outputs(network: Network) -> list[tuple[str, End]]:
    return list(network.ends.items())[len(network.inputs) :]


def _inexact(network: Network) -> set[Buffer]:
    """What depends on arithmetic in float32, which compilers may round in different ways."""
    found: set[Buffer] = set()
    for step in network.steps * 2:  # State carries it back to the earlier steps.
        if any(x in found or x.dtype.kind == "f" for x in step.reads + step.writes):
            found.update(step.writes)
    return found


def _pointer(plan: Plan, parameter: str, dtype: np.dtype) -> str:
    return f"({type_name(dtype)} *)(void *)((int8_t *)memory + {offsets(plan)[parameter]})"


def _pointers(plan: Plan, types: dict[str, np.dtype]) -> list[str]:
    """Declares each parameter: with the given type, or else the one that the steps take."""
    network = plan.network
    found = [f"int8_t *const {x} = memory + {offsets(plan)[x]};" for x in header.memory(network)]
    for name, end in network.ends.items():
        dtype = types.get(name, end.buffer.dtype)
        found.append(f"{type_name(dtype)} *const {name} = {_pointer(plan, name, dtype)};")
    return found


def _filled(
    parameter: str, end: End, dtype: np.dtype, low: float, high: float, fade: int | None = None
) -> list[str]:
    """With `fade`, the noise is brought towards that value by the loop's `share`."""
    if dtype.kind == "f":
        level = header.real((high - low) / _FLOAT_LEVELS)
        value = f"{header.real(low)} + {level} * (float)l0_noise(&seed, {_FLOAT_LEVELS})"
    else:
        value = f"l0_noise(&seed, {int(high - low)}) + {int(low) - (fade or 0)}"
        value = value if fade is None else f"({value}) / share + {fade}"
        value = f"({type_name(dtype)})({value})".replace("+ -", "- ")
    return [f"for (int32_t i = 0; i < {end.buffer.size}; i++)", f"    {parameter}[i] = {value};"]


def _stepwise(
    plan: Plan, steps: Sequence[StepFunction], inexact: set[Buffer], test: SelfTest
) -> list[str]:
    network, found = plan.network, []
    for (parameter, end), bounds in zip(_inputs(network), test.ranges, strict=True):
        dtype = end.buffer.dtype
        # The steps take what its floats are rounded to, and ids as they are.
        if dtype != network.dtype(end) and dtype.itemsize < 4:
            bounds = np.iinfo(dtype).min, np.iinfo(dtype).max
        found += _filled(parameter, end, dtype, *bounds, end.quantization.zero_point)
    last = {buffer: at for at, step in enumerate(network.steps) for buffer in step.writes}
    places = {end.buffer: name for name, end in network.ends.items()}
    for indices, calls in calls_of(plan, steps):
        found += calls
        sweep = plan.sweep_at(indices[0])
        for buffer in (x for x, at in last.items() if at in indices and x not in inexact):
            if buffer in places:
                found.append(_summed(places[buffer], buffer))
            elif buffer in plan.offsets and not (sweep and buffer in sweep.windows):
                kind, at = type_name(buffer.dtype), plan.offsets[buffer]
                found.append(_summed(f"({kind} *)(void *)(arena + {at})", buffer))
    named = "".join(found)
    return found + [
        f"(void){x};" for x in (*network.ends, *header.memory(network)) if x not in named
    ]


def _summed(pointer: str, buffer: Buffer) -> str:
    return f"L0_CHECKSUM(sum, {pointer}, {buffer.size});"


def _near(plan: Plan, name: str, wanted: np.ndarray) -> list[str]:
    places = np.flatnonzero(np.isfinite(wanted))  # Noise may be outside what a root or a log takes.
    if not len(values := wanted[places].astype(float)):
        return []
    margin = _MARGIN * max(np.ptp(values), np.abs(values).max()) + 2 * (wanted.dtype.kind != "f")
    kind = type_name(wanted.dtype)
    found = [f"const {kind} *{name} = {_pointer(plan, name, wanted.dtype)};"]
    for at in np.unique(np.linspace(0, len(values) - 1, _COMPARED).astype(int)):
        low, high = (header.real(values[at] + sign * margin) for sign in (-1, 1))
        value = f"{'(float)' * (wanted.dtype.kind != 'f')}{name}[{places[at]}]"
        found.append(f"if (!({value} >= {low} && {value} <= {high})) return 1;")
    return found
