"""Plain C, as `export_c` writes it. Its program is a dense file that TFLite Micro runs too."""

from keras_l0 import c
from keras_l0.costs import Limits
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization import ends as float_ends
from keras_l0.export.quantization.quantizer import Mend, Mends
from keras_l0.export.targets.target import Built, Cost, Ran, Target
from keras_l0.export.verify import c_runner
from keras_l0.ir import Graph, Program
from keras_l0.tflite.passes import Job, dense_layers, missing_operators
from keras_l0.tflite.passes.four_axes import use_four_axes
from keras_l0.tflite.passes.input_columns import gather_live_inputs
from keras_l0.tflite.passes.narrow_integers import narrow_integers
from keras_l0.tflite.passes.reshapes import merge_reshapes
from keras_l0.tflite.passes.upsampling import upsample_by_resizing

_BATCHES = 200


def _require_kernels(program: Program, job: Job) -> None:
    c.lower(program, real_ends=True)


def _barred_mends(graph: Graph) -> Mends:
    """The C does no more in float32 than scale its inputs and outputs."""
    barred = set()
    if any(op.kind != "CAST" and not c.is_scaling(op) for op in float_ends.head(graph)):
        barred |= {Mend.FLOAT_HEAD, Mend.STANDARD_INPUTS}
    if not all(map(c.is_scaling, float_ends.tail(graph))):
        barred |= {Mend.FLOAT_TAIL, Mend.STANDARD_OUTPUTS}
    return frozenset(barred)


def _cost(program: Program, cpu: str | None = None) -> Cost:
    found = c.compile(c.lower(program, real_ends=True), Limits(cpu=cpu)).costs
    return Cost(found.bytes, found.ram, found.instructions, found.busiest)


def _run(built: Built, inputs: Inputs) -> Ran:
    """So that the C itself is judged against the user's model."""
    compiled = c.compile(c.lower(built.program, real_ends=True), Limits())
    outputs, _ = c_runner.run(compiled, inputs.batches(_BATCHES))
    shapes = [tensor.shape for tensor in built.program.main.outputs]
    return Ran([y.reshape(-1, *x) for y, x in zip(outputs, shapes, strict=True)], _BATCHES)


C = Target(
    "c",
    passes=(
        narrow_integers,
        upsample_by_resizing,
        missing_operators.replace_missing_operators,
        use_four_axes,
        dense_layers.flatten_dense_layers,
        merge_reshapes,
        gather_live_inputs,
        dense_layers.convolve_for_channel_scales,
        merge_reshapes,
        _require_kernels,
    ),
    cost=_cost,
    oldest_runtime=lambda program: "a C99 compiler",
    run=_run,
    measure=lambda built, inputs, cpu: _cost(built.program, cpu),
    barred_mends=_barred_mends,
    only_remedy=(
        'C is int8 throughout: `export_tflite` with target="micro" has finer forms, and says which '
        "of them help."
    ),
    skips_zeros=True,
    is_static=True,
)
