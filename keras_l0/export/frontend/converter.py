"""Runs TensorFlow's converter: in float32, and to builtin operators only."""

from contextlib import nullcontext

import keras

from keras_l0 import ir
from keras_l0._utils import quiet
from keras_l0.errors import ExportError
from keras_l0.export.frontend import (
    complex_numbers,
    failures,
    large_weights,
    names,
    negative_zeros,
    pooling,
    recurrent,
    softsign,
    tracing,
)
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.ir import streaming
from keras_l0.model import internals


def convert(model: keras.Model, inputs: Inputs, with_cells: bool = False) -> ir.Program:
    """The model as it is. Its inputs and outputs have their names, and each operator its layers.

    `with_cells`, a recurrent layer becomes one `RECURRENT` operator where it can.
    """
    markers = recurrent.Markers(model)
    with markers.in_place() if with_cells else nullcontext():
        program, scopes, output_names = _converted(model, inputs)
    scopes.label(program)
    states = markers.resolve(program.main)
    pooling.lower(program)
    softsign.lower(program)
    negative_zeros.ignore(program)
    if not complex_numbers.suits_litert(program):
        complex_numbers.lower(program)
    failures.require_builtin(program)
    if states:
        streaming.keep_states(program, states)
    graph = program.main
    for tensor, name in zip(graph.inputs, inputs.signature.names, strict=True):
        tensor.name = name
    _name_outputs(graph, output_names)
    program.has_signature = True
    return program


def _converted(model: keras.Model, inputs: Inputs) -> tuple[ir.Program, names.Scopes, list[str]]:
    scopes = None
    try:
        trace = tracing.trace(model, inputs)
        scopes = names.Scopes(
            trace.function, model.name, {x.name for x in internals.walk(model)[1:]}
        )
        with quiet.converter_silenced():
            program = large_weights.converted(trace)
    except Exception as error:
        raise ExportError(failures.explain(model, scopes, str(error))) from error
    return program, scopes, trace.output_names


def _name_outputs(graph: ir.Graph, output_names: list[str]) -> None:
    """A tensor that is two ends at once is copied, so that each can have its name and its type."""
    for place, (tensor, name) in enumerate(zip(graph.outputs, output_names, strict=True)):
        if tensor in graph.inputs or tensor in graph.outputs[place + 1 :]:
            sizes = ir.Tensor.integers(tensor.signature or tensor.shape)
            graph.outputs[place] = graph.insert(None, "RESHAPE", [tensor, sizes], tensor.like())
        graph.outputs[place].name = name
