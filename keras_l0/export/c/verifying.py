"""Runs the C wherever it can be run, and holds its outputs against an interpreter's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0.export.c import running, toolchain
from keras_l0.export.c.fitting import Fitted
from keras_l0.export.errors import ExportError
from keras_l0.export.ir import Program
from keras_l0.export.verify import litert, micro

_ROUNDING = 16
"""LiteRT rounds in another way. On average, that moves an output by far fewer steps than this."""
_A_BUG = (
    'Nothing was written. Please report this as a bug, and use target="micro" until it is fixed.'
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


def _distance(
    program: Program, got: Sequence[np.ndarray], real: Sequence[np.ndarray]
) -> np.ndarray:
    """The steps between int8 outputs, and an interpreter's as the numbers that they stand for."""
    parts = []
    for tensor, rows, wanted in zip(program.main.outputs, got, real, strict=True):
        assert tensor.quantization is not None
        mine, theirs = litert.real(tensor, rows), wanted[: len(rows)].reshape(rows.shape)
        with np.errstate(all="ignore"):
            parts.append(np.where(mine == theirs, 0, (mine - theirs) / tensor.quantization.scale))
    return np.abs(np.hstack(parts))


def _against_litert(
    program: Program, inputs: Sequence[np.ndarray], got: Sequence[np.ndarray]
) -> str:
    try:
        steps = _distance(
            program, got, litert.run(program, running.as_batches(program, inputs), False)
        )
    except ExportError as error:
        return f"It was not compared with LiteRT either. {error}"
    if not steps.mean() <= _ROUNDING:
        raise ExportError(f"The C's outputs are {steps.mean():.0f} steps from LiteRT's. {_A_BUG}")
    return (
        f"LiteRT rounds in another way, and its outputs are {steps.mean():.2f} steps away on "
        f"average, and {steps.max():.0f} at most."
    )


def _compared(program: Program, inputs: Sequence[np.ndarray], got: Sequence[np.ndarray]) -> Checks:
    inputs = [x[: len(got[0])] for x in inputs]
    if not micro.is_installed():
        note = "Not compared with TFLite Micro: install the `micro` extra for that, on x86 Linux."
        return Checks(False, [note, _against_litert(program, inputs, got)])
    try:
        (wanted,), _ = micro.run([program], running.as_batches(program, inputs))
    except ExportError as error:
        notes = [f"Not compared with TFLite Micro. {str(error).partition('): ')[0]})."]
        # LiteRT runs in this process, so it gets no file that may have crashed the other.
        if "Didn't find op" in str(error) or "Failed to get registration" in str(error):
            notes.append(_against_litert(program, inputs, got))
        return Checks(False, notes)
    if wrong := np.count_nonzero(_distance(program, got, wanted)):
        raise ExportError(f"The C differs from TFLite Micro in {wrong:,} outputs. {_A_BUG}")
    return Checks(
        True, [f"Its outputs equal TFLite Micro's, byte for byte, on {len(got[0])} inputs."]
    )


def verify(
    program: Program, fitted: Fitted, cpu: str | None, inputs: Sequence[np.ndarray]
) -> Checks:
    """`program` is the int8 one that the plan was made from.

    Raises:
        ExportError: Two of the runs disagree.
    """
    got, compiler = fitted.outputs, toolchain.host_compiler()
    if compiler is None:
        notes = ["Not run on this computer: no working C compiler is on the path, or named by CC."]
    else:
        notes = [f"Compiled with {compiler.name} and run on this computer."]
        got = toolchain.run_on_host(fitted.plan, inputs, compiler)
        for emulated, here in zip(fitted.outputs or (), got, strict=False):
            if not np.array_equal(emulated, here[: len(emulated)]):
                raise ExportError(f"The C gives other outputs on a {cpu} than here. {_A_BUG}")
    if got is None:
        return Checks(False, [*notes, "So the C has not been compiled or checked at all."])
    checks = _compared(program, inputs, got)
    return Checks(checks.is_exact, notes + checks.notes)
