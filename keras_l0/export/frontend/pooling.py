"""Pooling in three dimensions, which TFLite lacks, as two poolings in two."""

from flatbuffers import flexbuffers

from keras_l0.ir import Graph, Op, Options, Program, Tensor, codes

_KINDS = {"MaxPool3D": "MAX_POOL_2D", "AvgPool3D": "AVERAGE_POOL_2D"}


def lower(program: Program) -> None:
    """Over height and width, and then over depth. An average of a box is one of averages."""
    for graph, op in program.ops(*_KINDS):
        source, result, settings = op.inputs[0], op.output, flexbuffers.Loads(op.custom_options)
        if settings["data_format"] != "NDHWC" or not source.is_static:
            continue
        batch, depth, height, width, channels = source.shape
        _, layers, rows, columns, _ = result.shape
        sizes, strides = settings["ksize"], settings["strides"]
        padding = codes.SAME if settings["padding"] == "SAME" else codes.VALID
        x = graph.reshape(op, source, (batch * depth, height, width, channels))
        shape = (batch * depth, rows, columns, channels)
        x = _pooled(graph, op, x, shape, sizes[2:4], strides[2:4], padding)
        x = graph.reshape(op, x, (batch, depth, rows * columns, channels))
        shape = (batch, layers, rows * columns, channels)
        x = _pooled(graph, op, x, shape, [sizes[1], 1], [strides[1], 1], padding)
        graph.reshape(op, x, result)
        graph.ops.remove(op)


def _pooled(
    graph: Graph,
    op: Op,
    source: Tensor,
    shape: tuple[int, ...],
    sizes: list[int],
    strides: list[int],
    padding: int,
) -> Tensor:
    if sizes == strides == [1, 1]:
        return source
    window = {"filterHeight": sizes[0], "filterWidth": sizes[1]}
    options = Options("Pool2D", padding=padding, strideH=strides[0], strideW=strides[1], **window)
    return graph.insert(op, _KINDS[op.kind], [source], source.like(shape), options)
