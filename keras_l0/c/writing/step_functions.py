"""Writes a step as a function of its own, so that a profiler shows the layers."""

import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from keras_l0.c.planning import sweeps
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import INT8, Argument, Buffer, Call, Place, Range, Record, Scratch
from keras_l0.c.typed import type_name
from keras_l0.c.writing import header
from keras_l0.c.writing.constants import Constants

PREFIX = "l0_step"


class StepFunction:
    """One step's constants and calls. In a sweep, it computes the rows of the turn it is given.

    Attributes:
        parameters: The type of each of those that it uses, by name.
    """

    def __init__(self, plan: Plan, index: int, constants: Constants) -> None:
        self._plan, self._index, self._constants = plan, index, constants
        self._step, self._sweep = plan.network.steps[index], plan.sweep_at(index)
        self._ends = {end.buffer: name for name, end in plan.network.ends.items()}
        self._used: dict[str, str] = {}
        self._copies: dict[str, None] = {}
        self.name = f"{PREFIX}{index}_{header.identifier(self._step.layer)[:32].rstrip('_')}"
        way, data = plan.ways[index], self.name.replace(PREFIX, "l0_data", 1)
        self.lines = [
            "",
            f"/* {header.comment(self._step.layer)}: {way.kind or self._step.kind} */",
        ]
        for part in way.parts:
            self.lines += constants.define(part, data)
        body = self._turn(self._sweep) if self._sweep else self._calls(way.calls, 1)
        body = [*(f"    L0_FETCH({name});" for name in self._copies), *body]
        order = [*self._ends.values(), "arena", "state", "turn"]
        self.parameters = {name: self._used[name] for name in order if name in self._used}
        parameters = ", ".join(kind + name for name, kind in self.parameters.items())
        self.lines += [f"L0_APART void {self.name}({parameters})", "{", *body, "}"]

    def _turn(self, sweep: sweeps.Sweep) -> list[str]:
        step, pace = self._step, sweep.paces[self._index - sweep.span.start]
        assert step.rows is not None
        self._used["turn"] = "int32_t "
        top, count = _sum("", pace.top, {"turn": pace.height}), step.rows.axis.outputs
        return [
            f"    int32_t top = {top};",
            f"    const int32_t rows = l0_clip_rows(&top, {pace.height}, {count});",
            *self._calls(sweep.before(step), 1),
            "    if (rows > 0) {",
            *self._calls(self._plan.ways[self._index].calls, 2, step.rows.is_looped),
            "    }",
            *self._calls(sweep.after(step), 1),
        ]

    def _calls(self, calls: Sequence[Call], depth: int, over_rows: bool = False) -> list[str]:
        lines = []
        for call in calls:
            counts = ["rows", *call.loops[1:]] if over_rows else call.loops
            loops = {axis: count for axis, count in enumerate(counts) if count != 1}
            for level, (axis, count) in enumerate(loops.items(), depth):
                lines.append(
                    "    " * level + f"for (int32_t i{axis} = 0; i{axis} < {count}; i{axis}++)"
                )
            arguments = ", ".join(self._argument(x, list(loops)) for x in call.arguments)
            indent = "    " * (depth + len(loops))
            wrapped = textwrap.wrap(
                # A line breaks only between arguments.
                f"{call.function.name}({arguments});".replace(" ", "\0").replace(",\0", ", "),
                100,
                initial_indent=indent,
                subsequent_indent=indent + "    ",
                break_long_words=False,
                break_on_hyphens=False,
            )
            lines += [line.replace("\0", " ") for line in wrapped]
        return lines

    def _argument(self, value: Argument, loops: list[int]) -> str:
        if isinstance(value, Place):
            return self._pointer(value, {f"i{axis}": value.strides[axis] for axis in loops})
        if isinstance(value, Scratch):
            offset = self._plan.offsets[self._plan.scratch[self._index]] + value.offset
            return self._in_bytes("arena", type_name(value.dtype), offset, {})
        if isinstance(value, Range):
            assert self._step.rows is not None
            whole = 0 if value is Range.TOP else self._step.rows.axis.outputs
            return value.value if self._sweep else str(whole)
        if isinstance(value, Record):
            return f"&{self._fetched(value)}"
        return self._constants.spell(value)

    def _fetched(self, constant: Record | Buffer) -> str:
        """Kernels read these as they read RAM, so an AVR needs a copy."""
        self._copies[name := self._constants.names[constant]] = None
        return f"L0_FETCHED({name})"

    def _pointer(self, place: Place, terms: dict[str, int]) -> str:
        buffer, offset, plan = place.buffer, place.offset, self._plan
        if self._sweep:
            terms = self._first_row(buffer) | terms
            if window := self._sweep.windows.get(buffer):
                buffer, offset = window.held, offset - window.start
                terms["turn"] = -window.advance
        kind, size = type_name(buffer.dtype), buffer.dtype.itemsize
        if buffer in self._ends:
            self._used[self._ends[buffer]] = (
                "const " * (buffer not in self._step.writes) + kind + " *"
            )
            return _sum(self._ends[buffer], offset, terms)
        if buffer.data is not None:
            return _sum(self._fetched(buffer), offset, terms)
        base, offsets = (
            ("state", plan.state_offsets) if buffer.is_state else ("arena", plan.offsets)
        )
        in_bytes = {name: factor * size for name, factor in terms.items()}
        return self._in_bytes(base, kind, offsets[buffer] + offset * size, in_bytes)

    def _first_row(self, buffer: Buffer) -> dict[str, int]:
        """Where in the buffer this turn's rows start, as a term."""
        step = self._step
        assert step.rows is not None
        if buffer in step.writes and not step.rows.totals:
            return {"top": sweeps.written_row(step, buffer)}
        if buffer not in step.rows.reads:
            return {}
        axis, row = step.rows.axis, sweeps.read_row(step, buffer)
        if not axis.padding:
            return {"top": axis.stride * row}
        return {f"l0_first_row({_sum('', -axis.padding, {'top': axis.stride})})": row}

    def _in_bytes(self, base: str, kind: str, offset: int, terms: Mapping[str, int]) -> str:
        self._used[base] = "int8_t *"
        text = _sum(base, offset, terms)
        return text if kind == type_name(INT8) else f"({kind} *)(void *)({text})"


def calls_of(plan: Plan, steps: Sequence[StepFunction]) -> Iterator[tuple[list[int], list[str]]]:
    """Each sweep, and each step that is in none: its steps' places, and the lines that run it."""
    memory = header.memory(plan.network)
    for _, group in itertools.groupby(range(len(steps)), lambda at: plan.sweep_at(at) or at):
        indices, calls = list(group), []
        for step in (steps[index] for index in indices):
            arguments = (f"(int8_t *){x}" if x in memory else x for x in step.parameters)
            calls.append(f"{step.name}({', '.join(arguments)});")
        if sweep := plan.sweep_at(indices[0]):
            loop = f"for (int32_t turn = 0; turn < {sweep.turns}; turn++) {{"
            calls = [loop, *(f"    {call}" for call in calls), "}"]
        yield indices, calls


def _sum(base: str, offset: int, terms: Mapping[str, int]) -> str:
    """The integers are added up first, so that no pointer is ever outside its buffer."""
    parts = [
        name if factor == 1 else f"{factor} * {name}" for name, factor in terms.items() if factor
    ]
    parts += [str(offset)] * bool(offset)
    inner = " + ".join(parts).replace("+ -", "- ")
    if not base or not parts:
        return base or inner
    return f"{base} + ({inner})" if len(parts) > 1 else f"{base} + {inner}"
