"""The user's model as a float32 program: without its dead units, and with or without loops."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import keras

from keras_l0 import ir
from keras_l0.errors import ExportError
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.model import copying, internals
from keras_l0.pruning import stripping
from keras_l0.structure import unfolded_view
from keras_l0.surgery import shrinking

_EXAMPLES = 3
"""The batch that custom blocks are unfolded on."""

Convert = Callable[[keras.Model, Inputs], ir.Program]


@dataclass(frozen=True)
class FloatProgram:
    """A float32 program, and the model that it was converted from.

    Attributes:
        is_whole: Whether that is the user's model with nothing removed.
    """

    model: keras.Model
    program: ir.Program
    is_whole: bool
    notes: tuple[str, ...] = ()


def exportable(model: keras.Model) -> keras.Model:
    """The model, or a copy without TF-MOT's wrappers, which write to their weights when called."""
    for layer in internals.walk(model):
        is_stateful, is_old = getattr(layer, "stateful", False), internals.is_keras_2(layer)
        if is_stateful and is_old and hasattr(layer, "states"):
            raise ExportError(
                f"Layer {layer.name!r} is stateful and from tf_keras. Save the model, and export "
                "what `keras_l0.load_model` makes of that file."
            )
        if is_stateful and not is_old and not internals.recurrent_states(layer):
            raise ExportError(
                f"Layer {layer.name!r} is stateful, but has no variables in `states` as a "
                "recurrent layer does, so the file would forget its state between calls. Pass "
                "the state in and out of the model."
            )
        if getattr(layer, "quantization_mode", None):
            raise ExportError(
                f"Layer {layer.name!r} is already quantized. "
                "Export the float model, with `quantize`."
            )
    is_wrapped = any(hasattr(layer, "pruning_vars") for layer in internals.walk(model))
    return stripping.strip(model) if is_wrapped else model


def smallest(
    model: keras.Model, inputs: Inputs, convert: Convert, named: Collection[str] = ()
) -> FloatProgram:
    """The model without its dead units, or whole if that fails.

    Args:
        model: What `exportable` gave.
        inputs: Its inputs.
        convert: Converts a model, and raises if the result is wrong.
        named: Layers that must still be there to find.
    """
    notes: list[str] = []
    ways: list[tuple[str, Callable[[], keras.Model | None]]] = [
        ("Dead units stay in custom blocks.", partial(_unfolded, model, inputs, named)),
        ("Dead units stay.", lambda: model),
    ]
    for excuse, way in ways:
        try:
            if (view := way()) is None:
                continue
            if (small := _without_dead_units(view)) is not None:
                return FloatProgram(small, convert(small, inputs), False, tuple(notes))
            break
        except Exception as error:
            cause = str(error).partition("\n")[0]
            notes = notes or [f"{excuse} {cause}"]
    return FloatProgram(model, convert(model, inputs), True, tuple(notes))


def _unfolded(model: keras.Model, inputs: Inputs, named: Collection[str]) -> keras.Model | None:
    """The model with its custom blocks as plain layers, if it has any."""
    count = inputs.batch_size if inputs.fixed_batch else _EXAMPLES
    view = unfolded_view.for_inference(
        model, inputs.signature.nest([x[:count] for x in inputs.examples])
    )
    if view is model or set(named) - {layer.name for layer in internals.walk(view)}:
        return None
    return view


def _without_dead_units(model: keras.Model) -> keras.Model | None:
    """A smaller copy, if the model has any."""
    if not internals.is_graph(model):
        raise copying.CopyError("Only Keras 3 models whose `call` can be read as a graph shrink.")
    small = shrinking.for_inference(model)
    return small if small is not None and small.count_params() < model.count_params() else None


def unrolled(floats: FloatProgram, inputs: Inputs, convert: Convert) -> ir.Program | None:
    """The same with its recurrent layers written out step by step, if they can be."""
    try:
        return convert(copying.float32_copy(floats.model, unroll=True), inputs)
    except (copying.CopyError, ExportError):
        return None


def longest_loop(program: ir.Program) -> int | None:
    """The most steps that a loop takes: 0 without loops, and None if unknown."""
    most = 0
    for _, loop in program.ops("WHILE"):
        test = program.graphs[loop.options["condSubgraphIndex"]]
        bounds = [op.inputs[1] for op in test.ops if op.kind == "LESS"]
        if not bounds or any(bound.data is None for bound in bounds):
            return None
        most = max(most, min(int(bound.values.max()) for bound in bounds))
    return most
