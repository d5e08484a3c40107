"""Rewrites of a `Program`, one a file. A target lists the ones that it wants."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

from keras_l0._utils.arrays import Batch
from keras_l0.ir import Op, Program
from keras_l0.tflite import litert
from keras_l0.tflite.stored_weights import StoredWeight


@dataclass
class PassContext:
    """What the passes of one file are asked for, and what they have to tell.

    Attributes:
        batches: Gives up to this many batches of inputs, to check a rewrite on.
        fixed_batch: Whether the model itself fixes its batch size.
        output_names: For several outputs, the name that the user gave each one, if any.
        quantize: As in `export_tflite`.
        sparse: As in `export_tflite`.
        sparse_kernels: Whether every kernel is sparse that gets smaller by it.
        per_channel: Whether int8 weights get channel scales even where one scale seems enough.
        is_kept: Whether an operator is one of `keep_float`.
        weights: How each kernel is stored, by its tensor's `origin`.
        twin: For a file that only TFLite Micro loads, the same one with dense weights. For
            one that repeats its outputs under other names, the same one without those.
        stored_reference: What the program gives with its weights as they are stored, if it has
            been run so. A large file takes long to load.
    """

    batches: Callable[[int], list[Batch]]
    fixed_batch: bool
    output_names: tuple[str | None, ...]
    quantize: str | None
    sparse: bool | None
    sparse_kernels: bool
    per_channel: bool
    is_kept: Callable[[Op], bool]
    notes: list[str] = field(default_factory=list)
    weights: dict[int, StoredWeight] = field(default_factory=dict)
    twin: Program | None = None
    stored_reference: litert.Reference | None = None

    def reference(self, program: Program) -> litert.Reference:
        return litert.Reference(program, self.batches(litert.few(program)))


Pass = Callable[[Program, PassContext], None]
"""Edits a program in place."""


def checked(rewrite: Pass) -> Pass:
    """Makes a pass that the file can do without take effect only if the outputs stay the same."""

    @functools.wraps(rewrite)
    def run(program: Program, context: PassContext) -> None:
        rewrite(trial := program.copy(), context)
        if _wiring(trial) != _wiring(program) and context.reference(program).matches(trial):
            program.graphs = trial.graphs

    return run


def _wiring(program: Program) -> list[tuple[object, ...]]:
    return [(op.kind, *(x.origin for x in (*op.inputs, *op.outputs))) for _, op in program.ops()]
