"""Works out which buffers are in use while each step runs, and lays a plan out in one arena."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from keras_l0.c import kernel_files
from keras_l0.c.network import Network
from keras_l0.c.planning import placement, sweeps
from keras_l0.c.planning.placement import aligned
from keras_l0.c.planning.sweeps import Sweep
from keras_l0.c.steps import Array, Buffer, Step, Way
from keras_l0.c.work import Prices, Work, total

_CALL_BYTES = 32
"""The code of a step's function and of its call."""


@dataclass(frozen=True)
class Plan:
    """How each step is computed, and where everything is.

    Attributes:
        ways: One for each step.
        sweeps: The steps that run together. The others run as a whole, one after another.
        offsets: In bytes, for what is in the arena.
        scratch: Each step's scratch space. It has an offset unless it is empty.
        in_use: For each step, the bytes of the arena that hold something while it runs.
    """

    network: Network
    ways: list[Way]
    sweeps: list[Sweep]
    offsets: dict[Buffer, int]
    scratch: list[Buffer]
    in_use: list[int]

    @property
    def arena(self) -> int:
        return _in_eights(placement.top(self.offsets))

    @property
    def float_offsets(self) -> dict[Buffer, int]:
        """Where the function on floats keeps the integer forms of the ends: after the rest."""
        ends = [end.buffer for end in self.network.ends.values() if end.is_staged]
        return _in_a_row(ends, self.arena)

    @property
    def float_arena(self) -> int:
        return max(self.arena, _in_eights(placement.top(self.float_offsets)))

    @property
    def arena_bytes(self) -> int:
        """What the caller has to provide."""
        return self.float_arena if self.network.is_scaled else self.arena

    @property
    def state_offsets(self) -> dict[Buffer, int]:
        return _in_a_row(self.network.state, 0)

    @property
    def state_bytes(self) -> int:
        return _in_eights(placement.top(self.state_offsets))

    @property
    def kernels(self) -> list[str]:
        return [kernel for way in self.ways for kernel in way.kernels] + ["sweep"] * bool(
            self.sweeps
        )

    @property
    def macros(self) -> list[str]:
        return sorted({macro for way in self.ways for macro in way.macros})

    @property
    def fullest(self) -> Step:
        return self.network.steps[self.in_use.index(max(self.in_use))]

    @property
    def order(self) -> list[int]:
        """The steps as they are called: those of a sweep once in each turn."""
        groups = itertools.groupby(range(len(self.ways)), self.sweep_at)
        return [at for x, steps in groups for at in list(steps) * (x.turns if x else 1)]

    def sweep_at(self, index: int) -> Sweep | None:
        return next((sweep for sweep in self.sweeps if index in sweep.span), None)

    @property
    def works(self) -> list[Work]:
        """That of each step, with what a sweep adds to it."""
        extra = {at: y for x in self.sweeps for at, y in zip(x.span, x.works, strict=True)}
        return [total(way.work, extra.get(at, {})) for at, way in enumerate(self.ways)]

    @property
    def flash_bytes(self) -> int:
        """An estimate, without the function on floats."""
        calls = _CALL_BYTES * sum(len(way.calls) for way in self.ways)
        code = kernel_files.code_bytes(self.kernels, self.macros) + calls
        code += sum(sweep.code_bytes for sweep in self.sweeps)
        return code + sum(self.constant_bytes)

    @cached_property
    def constant_bytes(self) -> list[int]:
        """For each step. An array that several have counts for the first."""
        found, seen = [], set[Array]()
        for way in self.ways:
            arrays = {x for x in way.parts if isinstance(x, Array)}
            found.append(way.constant_bytes - sum(x.values.nbytes for x in arrays & seen))
            seen |= arrays
        return found

    def time(self, prices: Prices) -> float:
        return sum(map(prices.of, self.works))


@dataclass(frozen=True)
class Occupancy:
    """The buffers that are in the arena at one step, beside its scratch space.

    Attributes:
        running: Those while it computes.
        copying: Those while a sweep copies rows before it, and those while it does after it.
    """

    running: list[Buffer]
    copying: tuple[list[Buffer], ...] = ()

    @cached_property
    def running_bytes(self) -> int:
        return _bytes(self.running)

    @cached_property
    def least_bytes(self) -> int:
        """What the step needs even with no scratch space."""
        return max(map(_bytes, (self.running, *self.copying)))


class Lifetimes:
    """When each of a network's buffers is in the arena."""

    def __init__(self, network: Network) -> None:
        self.network = network
        steps, outputs = network.steps, {end.buffer for end in network.outputs}
        self._fewest_rows: dict[range, list[int] | None] = {}
        self._born: dict[Buffer, int] = {}
        for at, step in enumerate(steps):
            for buffer in (x for x in step.writes if x not in outputs and not x.is_state):
                self._born.setdefault(buffer, at)
        self._dies = {x: at for at, step in enumerate(steps) for x in step.reads + step.writes}
        self._live: list[list[Buffer]] = [[] for _ in steps]
        for buffer, born in self._born.items():
            for at in range(born, self._dies[buffer] + 1):
                self._live[at].append(buffer)

    def cuts(self) -> list[int]:
        """The bytes that are held before each step, and after the last."""
        held = ([x for x in live if self._dies[x] > at] for at, live in enumerate(self._live))
        return [0, *(sum(x.nbytes for x in buffers) for buffers in held)]

    def need(self, at: int, way: Way) -> int:
        """The bytes of arena that a step needs if it runs as a whole, in this way."""
        live = _bytes(self._live[at])
        shared, written = 0, aligned(self.network.steps[at].writes[0].nbytes)
        if way.lead is not None and (dying := self._overlappable(at)):
            largest = max(aligned(buffer.nbytes) for buffer in dying)
            shared = max(min(written - aligned(way.lead), largest), 0)
        return live + aligned(way.scratch) - shared

    def sweep(self, span: range, size: int) -> Sweep | None:
        """These steps together, with `size` times their fewest rows in a turn, if they can be."""
        steps = self.network.steps
        if span not in self._fewest_rows:
            self._fewest_rows[span] = sweeps.fewest_rows(steps[span.start : span.stop])
        if (fewest := self._fewest_rows[span]) is None:
            return None
        written = (x for at in span for x in steps[at].writes)
        later = {x for x in written if x not in self._born or self._dies[x] >= span.stop}
        return sweeps.sweep(steps, span, [size * count for count in fewest], later)

    def occupancies(self, sweep: Sweep) -> list[Occupancy]:
        """One for each of its steps."""
        found, windows = [], sweep.windows
        seen = dict.fromkeys(x for at in sweep.span for x in self._live[at])
        always = [x for x in seen if x not in windows]
        always += [x.held for x in windows.values() if x.is_permanent]
        always += [x.rows.totals for x in sweep.steps if x.rows and x.rows.totals]
        passing = {buffer: x for buffer, x in windows.items() if not x.is_permanent}
        for at in sweep.span:
            held = [x.held for buffer, x in passing.items() if buffer in self._live[at]]
            saved = [x.saved for y, x in passing.items() if x.saved and y not in self._live[at]]
            running = always + held + saved
            copying = tuple(
                running + [x.saved for y, x in passing.items() if x.saved and when[y] == at]
                for when in (self._born, self._dies)
            )
            found.append(Occupancy(running, copying))
        return found

    def lay_out(self, ways: Sequence[Way], together: Sequence[Sweep] = ()) -> Plan:
        """The plan with this way for each step, and these sweeps."""
        steps, scratch = self.network.steps, [Buffer(way.scratch) for way in ways]
        swept = {
            at: occupancy
            for sweep in together
            for at, occupancy in zip(sweep.span, self.occupancies(sweep), strict=True)
        }
        clear: placement.Clearances = {}
        running, bound = [], 0
        for at, way in enumerate(ways):
            occupancy = swept.get(at) or Occupancy(self._live[at])
            running.append(occupancy.running + [scratch[at]] * bool(way.scratch))
            for buffers in (running[at], *occupancy.copying):
                for a in buffers:
                    apart = dict.fromkeys((b for b in buffers if b is not a), aligned(a.nbytes))
                    clear.setdefault(a, {}).update(apart)
                need = _bytes(buffers) if at in swept else self.need(at, way)
                bound = max(bound, need)
        for at, way in enumerate(ways):
            if at not in swept and way.lead is not None:
                written = steps[at].writes[0]
                for buffer in self._overlappable(at):
                    clear[written][buffer] = aligned(min(way.lead, written.nbytes))
        offsets = placement.search(clear, bound)
        in_use = [placement.covered(buffers, offsets) for buffers in running]
        return Plan(self.network, list(ways), list(together), offsets, scratch, in_use)

    def _overlappable(self, at: int) -> list[Buffer]:
        """The inputs that the step's first output may overwrite."""
        step = self.network.steps[at]
        if step.writes[0] not in self._born:
            return []
        dying = (x for x in step.reads if x in self._born and self._dies[x] == at)
        return [x for x in dying if x not in step.whole + step.writes]


def _bytes(buffers: Sequence[Buffer]) -> int:
    return sum(aligned(buffer.nbytes) for buffer in buffers)


def _in_eights(size: int) -> int:
    return -(-size // 8) * 8


def _in_a_row(buffers: Sequence[Buffer], start: int) -> dict[Buffer, int]:
    sizes = (aligned(buffer.nbytes) for buffer in buffers)
    return dict(zip(buffers, itertools.accumulate(sizes, initial=start), strict=False))
