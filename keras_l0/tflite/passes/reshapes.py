"""Spares TFLite Micro the copy that it makes at every RESHAPE."""

from keras_l0.ir import Program
from keras_l0.tflite.passes import PassContext


def merge_reshapes(program: Program, context: PassContext) -> None:
    for graph, op in program.ops("RESHAPE"):
        if (earlier := graph.producer(op.inputs[0], "RESHAPE")) is not None:
            op.inputs[0] = earlier.inputs[0]
        source, result = op.inputs[0], op.output
        if source.shape == result.shape and source.is_static and result not in graph.outputs:
            for reader in graph.readers(result):
                reader.inputs = [source if x is result else x for x in reader.inputs]
    for graph in program.graphs:
        graph.drop_unread()
