"""What export has to know of a runtime."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from keras_l0._utils.arrays import Outputs
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization.quantizer import Mends
from keras_l0.export.tflite_report import StoredWeight
from keras_l0.ir import Graph, Program
from keras_l0.tflite.passes import Pass


class Cost(NamedTuple):
    """Bytes of flash. Those of RAM and the instructions, where the target can tell.

    Attributes:
        layers: The layer that takes the most `"ram"`, and the most `"instructions"`.
    """

    flash: int
    ram: int | None = None
    instructions: int | None = None
    layers: Mapping[str, str] = MappingProxyType({})


@dataclass(frozen=True)
class Built:
    """A program after a target's passes.

    Attributes:
        runnable: What LiteRT can run in its place. That is the program itself, unless only
            TFLite Micro loads it, or it repeats its outputs under other names.
    """

    program: Program
    runnable: Program
    weights: list[StoredWeight]
    notes: list[str]


@dataclass(frozen=True)
class Ran:
    """A run in the target's own runtime.

    Attributes:
        outputs: Those of the batches that `Inputs.batches(most)` gives, or None if nothing ran.
    """

    outputs: Outputs | None = None
    most: int | None = None
    arena_bytes: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Target:
    """A runtime, and what a file for it is to be good at.

    Attributes:
        passes: The rewrites of a quantized program, in order. They include its codec.
        cost: What a finished program takes on the device, without running it. RAM is ample.
        measure: The same from a run, on a `cpu` if one is named. None if there is no more to know.
        oldest_runtime: The oldest release that runs a finished program.
        run: Runs a finished program in the runtime itself, where that is not LiteRT.
        refuses: For each `quantize` that it lacks, the message.
        float_only: The operators that it has no integer kernel for.
        barred_mends: The mends of a float32 graph that it could not run.
        only_remedy: What to tell the user of a poor file, if it has no other forms to try.
        is_sparse_by_default: Whether pruned kernels are sparse unasked, where that costs no time.
        skips_zeros: Whether a pruned weight takes neither room nor time.
        has_bitmasks: Whether a sparse kernel takes a bit for every pruned weight too.
        ram_per_channel: The bytes that it keeps for each output of a quantized kernel.
        is_static: Whether it allocates once, and so needs every size fixed.
        most_unrolled: Up to this many steps, a recurrent layer is written out step by step.
    """

    name: str
    passes: tuple[Pass, ...] = field(repr=False)
    cost: Callable[[Program], Cost] = field(repr=False)
    oldest_runtime: Callable[[Program], str] = field(repr=False)
    run: Callable[[Built, Inputs], Ran] = field(default=lambda built, inputs: Ran(), repr=False)
    measure: Callable[[Built, Inputs, str | None], Cost] | None = field(default=None, repr=False)
    refuses: Mapping[str, str] = field(default_factory=dict, hash=False, repr=False)
    float_only: frozenset[str] = frozenset()
    barred_mends: Callable[[Graph], Mends] = field(default=lambda graph: frozenset(), repr=False)
    only_remedy: str = ""
    is_sparse_by_default: bool = False
    skips_zeros: bool = False
    has_bitmasks: bool = False
    ram_per_channel: int = 0
    is_static: bool = False
    most_unrolled: int = 32
