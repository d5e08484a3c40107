"""Lets several outputs be read by the names of their layers, as well as by their numbers."""

from keras_l0.ir import Options, Program, Tensor
from keras_l0.tflite import litert
from keras_l0.tflite.passes import PassContext


def add_named_outputs(program: Program, context: PassContext) -> None:
    """Each name gets a copy, after the numbered outputs.

    LiteRT's `CompiledModel` refuses a signature with two names for one output, and leaves one
    buffer empty if the graph lists a tensor twice.
    """
    graph, numbered = program.main, program.copy()
    taken = {tensor.name for tensor in (*graph.inputs, *graph.outputs)}
    for tensor, name in zip(list(graph.outputs), context.output_names, strict=False):
        if name is None or name in taken:
            continue
        taken.add(name)
        sizes, copy = tensor.signature or tensor.shape, tensor.like()
        if sizes.count(-1) > 1:
            graph.insert(None, "CONCATENATION", [tensor], copy, Options("Concatenation"), 2)
        else:
            graph.insert(None, "RESHAPE", [tensor, Tensor.integers(sizes)], copy)
        copy.name = name
        graph.outputs.append(copy)
    if len(graph.outputs) > len(numbered.main.outputs):
        litert.run(program, context.batches(1))  # Raises if it does not.
        context.twin = numbered
