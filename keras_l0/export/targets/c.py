"""Plain C, as `export_c` writes it. Its program is a dense file that TFLite Micro runs too."""

import numpy as np

from keras_l0.export import ir
from keras_l0.export.c import ends, examples, fitting, lowering, toolchain
from keras_l0.export.c.memory import Planner
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.passes import Job, dense_layers, missing_operators
from keras_l0.export.passes.four_axes import use_four_axes
from keras_l0.export.passes.input_columns import gather_live_inputs
from keras_l0.export.passes.narrow_integers import narrow_integers
from keras_l0.export.passes.reshapes import merge_reshapes
from keras_l0.export.passes.upsampling import upsample_by_resizing
from keras_l0.export.targets.target import Built, Cost, Ran, Target

_BATCHES = 200


def _require_kernels(program: ir.Program, job: Job) -> None:
    lowering.lower(ends.core_of(program))


def _cost(program: ir.Program) -> Cost:
    found = fitting.cost(program)
    return Cost(found.flash_bytes, found.ram_bytes)


def _run(built: Built, inputs: Inputs) -> Ran:
    """On this computer, so that the C itself is judged against the user's model."""
    if (compiler := toolchain.host_compiler()) is None:
        return Ran()
    network = lowering.lower(ends.core_of(built.program))
    stored = examples.stored(network, inputs.batches(_BATCHES))
    results = toolchain.run_on_host(Planner(network).usual(), stored, compiler)
    outputs: list[np.ndarray] = [
        examples.scaled(end, end.quantization.real(rows)).reshape(-1, *tensor.shape)
        for end, tensor, rows in zip(
            network.outputs, built.program.main.outputs, results, strict=True
        )
    ]
    return Ran(outputs, _BATCHES)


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
    is_static=True,
)
