"""Rewrites of a `Program`, one a file. A target lists the ones that it wants."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.tflite_report import StoredWeight
from keras_l0.ir import Op, Program
from keras_l0.tflite import litert


@dataclass
class Job:
    """What the passes of one file are asked for, and what they have to tell.

    Attributes:
        quantize: As in `export_tflite`.
        sparse: As in `export_tflite`.
        sparse_kernels: Whether every kernel is sparse that gets smaller by it.
        per_channel: Whether int8 weights get channel scales even where one scale seems enough.
        is_kept: Whether an operator is one of `keep_float`.
        weights: How each kernel is stored, by its tensor's `origin`.
        twin: For a file that only TFLite Micro loads, the same one with dense weights. For
            one that repeats its outputs under other names, the same one without those.
    """

    inputs: Inputs
    quantize: str | None
    sparse: bool | None
    sparse_kernels: bool
    per_channel: bool
    is_kept: Callable[[Op], bool]
    notes: list[str] = field(default_factory=list)
    weights: dict[int, StoredWeight] = field(default_factory=dict)
    twin: Program | None = None

    def reference(self, program: Program) -> litert.Reference:
        return litert.Reference(program, self.inputs.batches(litert.few(program)))


Pass = Callable[[Program, Job], None]
"""Edits a program in place."""


def checked(rewrite: Pass) -> Pass:
    """Makes a pass that the file can do without take effect only if the outputs stay the same."""

    @functools.wraps(rewrite)
    def run(program: Program, job: Job) -> None:
        rewrite(trial := program.copy(), job)
        if _wiring(trial) != _wiring(program) and job.reference(program).matches(trial):
            program.graphs = trial.graphs

    return run


def _wiring(program: Program) -> list[tuple[object, ...]]:
    return [(op.kind, *(x.origin for x in (*op.inputs, *op.outputs))) for _, op in program.ops()]
