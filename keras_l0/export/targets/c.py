"""Plain C, as `export_c` writes it. Its program is a dense file that TFLite Micro runs too."""

from dataclasses import replace

import numpy as np

from keras_l0.export.c import ends, fitting, lowering, running
from keras_l0.export.c.ends import Core
from keras_l0.export.c.memory import Planner
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.ir import Graph, Options, Program, Tensor
from keras_l0.export.passes import Job, dense_layers, missing_operators
from keras_l0.export.passes.four_axes import use_four_axes
from keras_l0.export.passes.input_columns import gather_live_inputs
from keras_l0.export.passes.narrow_integers import narrow_integers
from keras_l0.export.passes.reshapes import merge_reshapes
from keras_l0.export.passes.upsampling import upsample_by_resizing
from keras_l0.export.quantization import ends as float_ends
from keras_l0.export.quantization.quantizer import Mend, Plan
from keras_l0.export.targets.target import Built, Cost, Ran, Target

_BATCHES = 200


def core_of(program: Program) -> Core:
    """A finished program's. Every end of a Keras model stands for real numbers, even in uint8."""
    graph = (program := program.copy()).main
    for tensor in (x for x in graph.inputs if x.dtype == np.uint8):
        tensor.dtype, tensor.quantization = np.dtype(np.float32), None
        for op in graph.readers(tensor):
            if op.kind in ("CAST", "DEQUANTIZE"):
                op.kind, op.options, op.version = "RESHAPE", Options(), 1
                op.inputs.append(Tensor.integers(tensor.shape))
    graph.drop_unread()
    core = ends.core_of(program)
    return replace(core, floats=[scaling or () for scaling in core.floats])


def _require_kernels(program: Program, job: Job) -> None:
    lowering.lower(core_of(program))


def _barred_mends(graph: Graph) -> Plan:
    """The C does no more in float32 than scale its inputs and outputs."""
    barred = set()
    if any(op.kind != "CAST" and not ends.is_scaling(op) for op in float_ends.head(graph)):
        barred |= {Mend.FLOAT_HEAD, Mend.STANDARD_INPUTS}
    if not all(map(ends.is_scaling, float_ends.tail(graph))):
        barred |= {Mend.FLOAT_TAIL, Mend.STANDARD_OUTPUTS}
    return frozenset(barred)


def _cost(program: Program, cpu: str | None = None) -> Cost:
    found = fitting.cost(core_of(program), cpu)
    layers = {
        "ram": max(found.layers, key=lambda x: x.ram_bytes).name,
        "instructions": max(found.layers, key=lambda x: x.instructions or 0).name,
    }
    return Cost(found.flash_bytes, found.ram_bytes, found.instructions, layers)


def _run(built: Built, inputs: Inputs) -> Ran:
    """So that the C itself is judged against the user's model."""
    core = core_of(built.program)
    plan = Planner(lowering.lower(core)).usual()
    outputs, _ = running.run(core.model, plan, inputs.batches(_BATCHES))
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
