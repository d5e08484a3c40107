"""The typed graph that every stage of export works on. The flatbuffer exists only at the ends."""

from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import ABSENT, Level, Op, Options, Quantization, Sparse, Tensor
from keras_l0.ir.reader import read
from keras_l0.ir.writer import write

__all__ = [
    "ABSENT",
    "Graph",
    "Level",
    "Op",
    "Options",
    "Program",
    "Quantization",
    "Sparse",
    "Tensor",
    "read",
    "write",
]
