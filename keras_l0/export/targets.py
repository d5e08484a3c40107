"""The runtimes that a model can be built for: each one's passes, and how its costs are found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from keras_l0 import c, ir
from keras_l0._utils.arrays import Batch
from keras_l0.costs import Costs, Limits
from keras_l0.export.quantization import ends as float_ends
from keras_l0.export.quantization.quantizer import Mend, Mends
from keras_l0.ir import Graph, Program
from keras_l0.tflite import micro_costs, oldest_runtimes
from keras_l0.tflite.passes import Pass, dense_layers, missing_operators
from keras_l0.tflite.passes.decode import decode_weights
from keras_l0.tflite.passes.fold_columns import fold_columns
from keras_l0.tflite.passes.four_axes import use_four_axes
from keras_l0.tflite.passes.free_batch import free_batch
from keras_l0.tflite.passes.input_columns import gather_live_inputs, realign_blocks
from keras_l0.tflite.passes.integer_inputs import rescale_integer_inputs
from keras_l0.tflite.passes.loops import compute_zero_states
from keras_l0.tflite.passes.micro_operators import require_operators
from keras_l0.tflite.passes.narrow_integers import narrow_integers
from keras_l0.tflite.passes.output_names import add_named_outputs
from keras_l0.tflite.passes.reshapes import merge_reshapes
from keras_l0.tflite.passes.slicing import split_grouped_convolutions
from keras_l0.tflite.passes.store_weights import StoreWeights
from keras_l0.tflite.passes.tables import look_up_curves
from keras_l0.tflite.passes.upsampling import upsample_by_resizing
from keras_l0.tflite.stored_weights import StoredWeight


@dataclass(frozen=True)
class Finished:
    """A program after a target's passes.

    Attributes:
        runnable: What LiteRT can run in its place. That is the program itself, unless only
            TFLite Micro loads it, or it repeats its outputs under other names.
    """

    program: Program
    runnable: Program
    weights: list[StoredWeight]
    notes: list[str]

    @cached_property
    def network(self) -> c.Network:
        """The program as the steps of C. It raises if an operator has no kernel."""
        return c.lower(self.program, real_ends=True)


@dataclass(frozen=True)
class Target:
    """A runtime, and what a file for it is to be good at.

    Attributes:
        runtime: What runs it: `"litert"`, `"micro"` or `"c"`.
        passes: The rewrites of a quantized program, in order. They include its codec.
        estimate: What a finished program takes on the device, without running it. RAM is ample.
            The C can trade one cost for another, so it is told the limits.
        measure: The same from a run on a batch, and on the limits' `cpu`. None if there is no
            more to know.
        oldest_runtime: The oldest release that runs a finished program.
        refuses: For each `quantize` that it lacks, the message.
        float_only: The operators that it has no integer kernel for.
        barred_mends: The mends of a float32 graph that it could not run.
        is_sparse_by_default: Whether pruned kernels are sparse unasked, where that costs no time.
        skips_zeros: Whether a pruned weight takes neither room nor time.
        has_bitmasks: Whether a sparse kernel takes a bit for every pruned weight too.
        ram_per_channel: The bytes that it keeps for each output of a quantized kernel.
        is_static: Whether it allocates once, and so needs every size fixed.
        has_cells: Whether it computes Keras's own recurrent layers whole, with loops of its own.
        most_unrolled: Up to this many steps, a recurrent layer is written out step by step.
    """

    name: str
    runtime: str
    passes: tuple[Pass, ...] = field(repr=False)
    estimate: Callable[[Finished, Limits], Costs] = field(repr=False)
    oldest_runtime: Callable[[Program], str] = field(repr=False)
    measure: Callable[[Finished, Limits, Batch], Costs] | None = field(default=None, repr=False)
    refuses: Mapping[str, str] = field(default_factory=dict, hash=False, repr=False)
    float_only: frozenset[str] = frozenset()
    barred_mends: Callable[[Graph], Mends] = field(default=lambda graph: frozenset(), repr=False)
    is_sparse_by_default: bool = False
    skips_zeros: bool = False
    has_bitmasks: bool = False
    ram_per_channel: int = 0
    is_static: bool = False
    has_cells: bool = False
    most_unrolled: int = 32


SIZE = Target(
    "size",
    runtime="litert",
    passes=(compute_zero_states, StoreWeights(), free_batch, add_named_outputs),
    estimate=lambda finished, limits: Costs(len(ir.write(finished.program))),
    oldest_runtime=oldest_runtimes.of_litert,
    is_sparse_by_default=True,
)
LATENCY = replace(
    SIZE,
    name="latency",
    passes=(
        compute_zero_states,
        fold_columns,
        realign_blocks,
        StoreWeights(for_speed=True),
        free_batch,
        add_named_outputs,
    ),
    is_sparse_by_default=False,
)
MICRO = Target(
    "micro",
    runtime="micro",
    passes=(
        look_up_curves,
        narrow_integers,
        missing_operators.move_bytes_as_int8,
        missing_operators.reduce_int16_as_float,
        upsample_by_resizing,
        missing_operators.replace_missing_operators,
        require_operators,
        split_grouped_convolutions,
        use_four_axes,
        dense_layers.flatten_dense_layers,
        merge_reshapes,
        compute_zero_states,
        gather_live_inputs,
        dense_layers.convolve_for_channel_scales,
        merge_reshapes,
        StoreWeights(in_litert=False),
        decode_weights,
    ),
    estimate=lambda finished, limits: micro_costs.estimated(finished.program),
    measure=lambda finished, limits, batch: micro_costs.measured(finished.program, batch),
    oldest_runtime=oldest_runtimes.of_micro,
    refuses={
        "float16": "TFLite Micro has no float16. Use quantize='int8', or None.",
        "dynamic": "TFLite Micro has no dynamic quantization. Use quantize='int8' or 'int16x8'.",
    },
    float_only=frozenset({"EXP", "GELU", "RELU_0_TO_1", "RELU_N1_TO_1"}),
    has_bitmasks=True,
    ram_per_channel=8,
    is_static=True,
    most_unrolled=3,
)
TFLITE_TARGETS = {target.name: target for target in (SIZE, LATENCY, MICRO)}


def _mends_beyond_c(graph: Graph) -> Mends:
    """Float32 is slow on the device, so no mend takes more of it than a scaling at the ends."""
    barred = set()
    if any(op.kind != "CAST" and not c.is_scaling(op) for op in float_ends.head(graph)):
        barred |= {Mend.FLOAT_HEAD, Mend.STANDARD_INPUTS}
    if not all(map(c.is_scaling, float_ends.tail(graph))):
        barred |= {Mend.FLOAT_TAIL, Mend.STANDARD_OUTPUTS}
    return frozenset(barred)


# Its program is a dense file that TFLite Micro runs too.
C = Target(
    "c",
    runtime="c",
    passes=(
        narrow_integers,
        rescale_integer_inputs,
        missing_operators.replace_missing_operators,
        use_four_axes,
        dense_layers.flatten_dense_layers,
        merge_reshapes,
        gather_live_inputs,
        dense_layers.convolve_for_channel_scales,
        merge_reshapes,
    ),
    estimate=lambda finished, limits: c.budget_costs(finished.network, limits, is_measured=False),
    oldest_runtime=lambda program: "a C99 compiler",
    measure=lambda finished, limits, batch: c.budget_costs(finished.network, limits),
    barred_mends=_mends_beyond_c,
    float_only=MICRO.float_only,
    skips_zeros=True,
    has_cells=True,
    is_static=True,
)
