"""Runs the C wherever it can be run, and holds its outputs against an interpreter's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from keras_l0 import c
from keras_l0.c.compiler import Compiled
from keras_l0.c.measuring import end_values, toolchain
from keras_l0.c.planning.arena import Plan
from keras_l0.errors import ExportError
from keras_l0.export.verify import c_layers, c_runner
from keras_l0.export.verify.c_layers import RunC, RunFile
from keras_l0.ir import Program, streaming
from keras_l0.tflite import litert, micro

_ROUNDING = 2
"""The most steps by which LiteRT's way of rounding moves the result of one operator."""
_DIVIDE_SCALES = ("ABS", "HARD_SWISH", "LEAKY_RELU", "RELU")
"""Some builds of TFLite Micro divide these operators' scales in float32, and others in float64."""
_LACKS = ("Didn't find op", "Failed to get registration", "failed to prepare", "failed to invoke")
"""What TFLite Micro says if it has no kernel for an operator, or none for its types."""
_TRACED = 3
"""How many of the examples that differ are followed through the layers."""
_A_BUG = (
    "Nothing was written. Please report this as a bug, and run the model in an interpreter until "
    "it is fixed."
)


@dataclass(frozen=True)
class Checks:
    """What was run.

    Attributes:
        is_exact: Whether the C ran, and gave TFLite Micro's bytes.
        notes: What was compared, and what was not and why.
    """

    is_exact: bool
    notes: list[str]


@dataclass(frozen=True)
class _Run:
    """The C's outputs, as the numbers that they stand for, and how to run other C in its place."""

    program: Program
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    run_c: RunC
    has_state: bool

    def distance(self, name: str, run_file: RunFile, allowed: Callable[[str], int]) -> int | None:
        """None if an interpreter gives the same outputs, and else the most steps in one layer.

        Rounding grows from layer to layer, so only single layers can tell it from a fault.
        """
        wanted = run_file(self.program, c_runner.as_batches(self.program, self.inputs))
        pairs = zip(self.outputs, wanted, strict=True)
        differs = np.hstack([c_layers.differs(mine, theirs) for mine, theirs in pairs])
        if not len(rows := np.flatnonzero(differs.any(axis=1))[:_TRACED]):
            return None
        rows = np.arange(rows[-1] + 1) if self.has_state else rows
        inputs, outputs = ([x[rows] for x in xs] for xs in (self.inputs, self.outputs))
        found = c_layers.distances(self.program, inputs, outputs, self.run_c, run_file)
        wrong = [x for x in found or () if x.steps > allowed(x.kind)]
        if wrong or found is None:
            place = f" {wrong[0].subject} is {wrong[0].steps} steps away." if wrong else ""
            raise _Differs(
                f"The C differs from {name} in {np.count_nonzero(differs):,} outputs.{place} "
                f"{_A_BUG}"
            )
        return max(x.steps for x in found)


class _Differs(ExportError):
    pass


def _allowed_in_litert(kind: str) -> int:
    """A fused LSTM feeds its own rounding back at every step, so there is no bound for it."""
    return 255 if kind == streaming.FUSED_LSTM else _ROUNDING


def _against_litert(run: _Run) -> str:
    try:
        steps = run.distance("LiteRT", partial(litert.run, delegate=False), _allowed_in_litert)
    except _Differs:
        raise
    except ExportError as error:
        return f"It was not compared with LiteRT either. {error}"
    if steps is None:
        return f"Its outputs equal LiteRT's on {len(run.outputs[0])} inputs."
    return _rounded("LiteRT", steps)


def _rounded(name: str, steps: int) -> str:
    if not steps:
        return (
            f"{name} differs by float32's rounding at most: given the same inputs, no layer's "
            "outputs are further away."
        )
    return (
        f"{name} rounds in another way: given the same inputs, no layer's outputs are more than "
        f"{steps} of their steps away."
    )


def _compared(run: _Run) -> Checks:
    if not micro.is_installed():
        note = "Not compared with TFLite Micro: install the `micro` extra for that, on x86 Linux."
        return Checks(False, [note, _against_litert(run)])
    try:
        steps = run.distance(
            "TFLite Micro",
            lambda program, batches: micro.run([program], batches)[0][0],
            lambda kind: _ROUNDING * (kind in _DIVIDE_SCALES) + (kind == "QUANTIZE"),
        )
    except _Differs:
        raise
    except ExportError as error:
        notes = [f"Not compared with TFLite Micro. {str(error).partition('): ')[0]})."]
        # LiteRT runs in this process, so it gets no file that may have crashed the other.
        if any(words in str(error) for words in _LACKS):
            notes.append(_against_litert(run))
        return Checks(False, notes)
    if steps is not None:
        name = "This build of TFLite Micro" if steps else "TFLite Micro"
        return Checks(False, [_rounded(name, steps)])
    count = len(run.outputs[0])
    return Checks(True, [f"Its outputs equal TFLite Micro's, byte for byte, on {count} inputs."])


def verify(compiled: Compiled, cpu: str | None, inputs: Sequence[np.ndarray]) -> Checks:
    """Runs it here, and on `cpu` if it was measured there.

    Raises:
        ExportError: Two of the runs disagree.
    """
    got, compiler = compiled.outputs, toolchain.host_compiler()
    if compiler is None:
        notes = ["Not run on this computer: no working C compiler is on the path, or named by CC."]
    else:
        notes = [f"Compiled with {compiler.name} and run on this computer."]
        got = toolchain.run_on_host(compiled.plan, inputs, compiler)
        for emulated, here in zip(compiled.outputs or (), got, strict=False):
            if not np.array_equal(emulated, here[: len(emulated)], equal_nan=True):
                raise ExportError(f"The C gives other outputs on a {cpu} than here. {_A_BUG}")
    if got is None:
        return Checks(False, [*notes, "So the C has not been compiled or checked at all."])

    def run_c(plan: Plan, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        if compiler is None:
            return c.measure(plan, cpu, rows).outputs or []
        return toolchain.run_on_host(plan, rows, compiler)

    network, given = compiled.plan.network, [x[: len(got[0])] for x in inputs]
    outputs = end_values.real_outputs(network, got)
    checks = _compared(_Run(network.program, given, outputs, run_c, bool(network.state)))
    return Checks(checks.is_exact, notes + checks.notes)
