"""Gives an integer dense layer a form that every vendor's kernel computes."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Quantization, Tensor, codes, kernels
from keras_l0.ir.operators import INTEGER_FORMS
from keras_l0.tflite.passes import PassContext


def flatten_dense_layers(program: Program, context: PassContext) -> None:
    """CMSIS-NN's kernel asserts on an output of more than two axes."""
    for graph, op in program.ops("FULLY_CONNECTED"):
        result = op.output
        if len(result.shape) > 2 and result.quantization is not None:
            op.options = op.options.but(keepNumDims=False)
            op.outputs = [result.like((result.size // result.shape[-1], result.shape[-1]))]
            graph.reshape(graph.after(op), op.output, result)


def convolve_for_channel_scales(program: Program, context: PassContext) -> None:
    """Makes a dense layer with a scale for each channel a 1x1 convolution.

    Xtensa's dense kernel silently uses the first scale for all. Hexagon's refuses such a layer,
    and so does CMSIS-NN's in int16.
    """
    square: dict[Tensor, Tensor] = {}
    for graph, op in program.ops("FULLY_CONNECTED"):
        kernel = op.inputs[1]
        if kernel.per_channel and kernel.data is not None:
            values = kernel.data[:, None, None, :]
            _as_convolution(graph, op, square.setdefault(kernel, Tensor.constant(values, kernel)))


def _as_convolution(graph: Graph, op: Op, kernel: Tensor) -> None:
    source, result = op.inputs[0], op.output
    units, _, _, width = kernel.shape
    rows, is_wide = source.size // width, source.dtype == np.int16
    if (bias := kernels.bias_of(op)) is None:
        assert kernel.quantization is not None and source.quantization is not None
        bias = Tensor.constant(np.zeros(units, np.int64 if is_wide else np.int32))
        bias.quantization = Quantization.of(kernel.quantization.scales * source.quantization.scale)
    op.inputs = [graph.reshape(op, source, (1, rows, 1, width)), kernel, bias]
    op.outputs = [result.like((1, rows, 1, units))]
    op.kind, op.version = "CONV_2D", INTEGER_FORMS["CONV_2D"].int8 + is_wide
    activation = op.options["fusedActivationFunction"]
    op.options = Options(
        "Conv2D", padding=codes.VALID, strideW=1, strideH=1, fusedActivationFunction=activation
    )
    graph.reshape(graph.after(op), op.output, result)
