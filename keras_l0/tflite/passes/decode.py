"""Stores tensors as bitmasks or in Huffman codes for TFLite Micro's `TFLM_DECODE`.

A decoded tensor takes its full size in the arena while its layer runs. So a large layer is decoded
and computed a slice of its output channels at a time, and the results are joined.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from keras_l0 import ir
from keras_l0.agreement.difference import EXACT, compare
from keras_l0.errors import ExportError
from keras_l0.ir import ABSENT, Graph, Op, Program, Quantization, Tensor, kernels
from keras_l0.ir.codecs import bitmask, huffman
from keras_l0.ir.codecs.bitmask import DECODE, Strings
from keras_l0.tflite import arena, litert
from keras_l0.tflite.passes import PassContext, slicing

_CODE_BYTES = 18_000
"""What `AddDecode()` links on a Cortex-M4."""
_SLICE_BYTES = 320
"""What one more slice adds to the file, roughly."""
_SLICE_PRICE = 1200, 0.1
"""The RAM that one more slice must save: this many bytes, and this share of what remains."""


@dataclass(frozen=True)
class _Encoded:
    """A constant that is smaller encoded.

    Attributes:
        chain: Its DEQUANTIZE if it has one, and then the first operator that uses it.
        axis: Its axis of output channels.
        ram: What it takes in the arena, in one slice.
        most_slices: How many slices it can take and still be smaller in the file.
        is_coded: Whether Huffman codes are smaller than a bitmask.
    """

    tensor: Tensor
    chain: list[Op]
    axis: int
    ram: int
    most_slices: int
    is_coded: bool


def decode_weights(program: Program, context: PassContext) -> None:
    """Encodes each kernel that gets smaller by it, and has our own decoder read the file back."""
    if not context.sparse_kernels:
        return
    encoded, stored = program.copy(), dict(context.weights)
    for graph in encoded.graphs:
        candidates = (
            _examine(graph, x) for x in graph.tensors() if x.origin in stored and x.is_constant
        )
        found, decoded = list(filter(None, candidates)), dict[Tensor, Strings]()
        for one, slices in zip(found, _plan(graph, found), strict=True):
            parts = _slice(graph, one, slices) if slices > 1 else [one.tensor]
            codec, arrays = huffman if one.is_coded else bitmask, [part.values for part in parts]
            strings = (
                huffman.encode_together(arrays) if one.is_coded else [*map(codec.encode, arrays)]
            )
            decoded.update(zip(parts, strings, strict=True))
            stored[one.tensor.origin] = replace(
                stored[one.tensor.origin],
                layout=codec.describe(strings[0]),
                slices=slices,
                nbytes=sum({id(x): x.nbytes for pair in strings for x in pair}.values()),
            )
        _decode_before_readers(graph, decoded)
    _drop_what_only_litert_reads(encoded)
    content = ir.write(encoded)
    if stored == context.weights or (saved := len(ir.write(program)) - len(content)) <= 0:
        context.notes.append(
            "Weights are dense: none has enough zeros or repeats to be smaller encoded."
        )
        return
    batches = context.batches(litert.few(program))
    got, wanted = (litert.run(x, batches, delegate=False) for x in (dense_twin(content), program))
    if compare(got, wanted).relative > EXACT:
        raise ExportError(
            "The file with sparse weights does not compute what the dense one does, so nothing "
            "was written. Pass sparse=False."
        )
    context.twin, context.weights = replace(program), stored
    program.graphs, program.has_signature = encoded.graphs, False
    if saved < _CODE_BYTES:
        context.notes.append(
            f"sparse=True saves {saved:,} bytes of the file, but its DECODE operator adds about "
            "18 KB of code on a Cortex-M4. Unless the firmware has that anyway, leave it out."
        )
    context.notes.append("Vela does not compile sparse weights for an Ethos-U: pass sparse=False.")


def dense_twin(content: bytes) -> Program:
    """The file with each decoded tensor as a constant, which LiteRT's builtin kernels can run."""
    program = ir.read(content)
    for graph, op in program.ops(DECODE):
        for result, data, table in zip(op.outputs, op.inputs[::2], op.inputs[1::2], strict=True):
            codec = huffman if huffman.is_kind(table.values) else bitmask
            try:
                result.store(codec.decode((data.values, table.values), result.shape, result.dtype))
            except (ValueError, IndexError) as error:
                raise ExportError(f"A pruned tensor was encoded wrongly: {error}") from error
        graph.ops.remove(op)
    for tensor in (x for graph in program.graphs for x in graph.tensors()):
        if tensor.quantization is not None and tensor.per_channel:
            tensor.quantization = Quantization.of(
                tensor.quantization.scales, axis=tensor.quantization.axis
            )
    return program


def _examine(graph: Graph, tensor: Tensor) -> _Encoded | None:
    values, readers = tensor.values, graph.readers(tensor)
    masked = values.nbytes if tensor.zero_point else bitmask.bytes_for(values, values.itemsize)
    coded = huffman.nbytes(huffman.encode(values)) if values.dtype == np.int8 else masked
    saved = values.nbytes - min(masked, coded) - bitmask.OPERATOR_BYTES * len(readers)
    scale_axis = tensor.quantization.axis if tensor.quantization else 0
    if saved <= 0 or scale_axis not in (0, values.ndim - 1):
        return None
    if any(op.kind == "WHILE" for op in readers):  # A DECODE inside the loop could overwrite it.
        return None
    used, ram, chain, alone = tensor, values.nbytes, readers[:1], len(readers) == 1
    if readers[0].kind == "DEQUANTIZE":
        used = readers[0].output
        readers, ram = graph.readers(used), ram + used.nbytes
        chain, alone = [*chain, readers[0]], alone and len(readers) == 1
    user = readers[0]
    axis = values.ndim - 1 if user.kind == "GATHER" else 0
    if user.kind == "GATHER":
        splits = user.inputs[0] is used and not user.options.get("axis") and not tensor.per_channel
    else:
        splits = (
            user.kind in ("FULLY_CONNECTED", "CONV_2D")
            and user.inputs[1] is used
            and all(bias is ABSENT or bias.is_constant for bias in user.inputs[2:])
            and (user.kind != "CONV_2D" or user.inputs[0].shape[3] == values.shape[3])
        )
    # A slice of one channel would have one scale, and with it other rounding.
    most = min(1 + saved // (2 * _SLICE_BYTES), values.shape[axis] // 2, slicing.MOST_JOINED**2)
    return _Encoded(
        tensor, chain, axis, ram, max(most, 1) if splits and alone else 1, coded < masked
    )


def _plan(graph: Graph, found: list[_Encoded]) -> list[int]:
    """How many slices each tensor gets: the arena's peak is traded against their number."""
    live = arena.live_bytes(graph)
    for one in found:
        if len(one.chain) == 2:  # `ram` counts the dequantized weights too.
            first, last = map(graph.ops.index, one.chain)
            live[first : last + 1] -= one.chain[0].output.nbytes
    beside = [int(live[graph.ops.index(one.chain[-1])]) for one in found]
    joined = [one.chain[-1].output.nbytes for one in found]

    def need(number: int, slices: int) -> int:
        return beside[number] + max(found[number].ram // slices, joined[number] * (slices > 1))

    slices = [1] * len(found)
    best, least = list(slices), math.inf
    while found:
        worst = max(range(len(found)), key=lambda number: need(number, slices[number]))
        peak = max(int(live.max()), need(worst, slices[worst]))
        extra = sum(slices) - len(found)
        cost = peak + extra * max(_SLICE_PRICE[0], _SLICE_PRICE[1] * peak)
        if cost < least:
            best, least = list(slices), cost
        if slices[worst] == found[worst].most_slices or peak == live.max():
            break
        slices[worst] += 1
    return best


def _slice(graph: Graph, one: _Encoded, count: int) -> list[Tensor]:
    """Replaces a layer by `count` narrower ones. Returns their weights."""
    user = one.chain[-1]
    result, position = user.output, kernels.INPUTS[user.kind][0]
    weights, parts = [], []
    for channels in np.array_split(np.arange(one.tensor.shape[one.axis]), count):
        weights.append(slicing.take(one.tensor, channels, one.axis))
        inputs = list(user.inputs)
        inputs[position] = graph.dequantize(user, weights[-1]) if one.chain[1:] else weights[-1]
        inputs[2:] = [slicing.take(bias, channels, 0) for bias in inputs[2:]]
        part = result.like((*result.shape[:-1], len(channels)))
        parts.append(graph.insert(user, user.kind, inputs, part, user.options, user.version))
    slicing.join(graph, user, parts, result)
    for op in one.chain:
        graph.ops.remove(op)
    return weights


def _decode_before_readers(graph: Graph, decoded: dict[Tensor, Strings]) -> None:
    """Each reader gets its own DECODE: with alternate memory, the next one overwrites a result."""
    constants = {id(x): Tensor.constant(x) for pair in decoded.values() for x in pair}
    for op in graph.ops[:]:
        if results := {x: x.like() for x in op.inputs if x in decoded}:
            inputs = [constants[id(string)] for tensor in results for string in decoded[tensor]]
            graph.ops.insert(
                graph.ops.index(op), Op(DECODE, inputs, [*results.values()], layers=op.layers)
            )
            op.inputs = [results.get(tensor, tensor) for tensor in op.inputs]


def _drop_what_only_litert_reads(program: Program) -> None:
    """TFLite Micro has no signatures, takes one zero point for all channels, and no bias scales."""
    program.has_signature = False
    for _, op in program.ops("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED"):
        bias, result = kernels.bias_of(op), op.output.quantization
        if bias is not None and bias.quantization is not None and result is not None:
            # A dense layer with one scale checks the bias's, to 2% of its output's.
            is_checked = op.kind == "FULLY_CONNECTED" and not bias.per_channel
            if not is_checked or bias.quantization.scale < 0.01 * result.scale:
                bias.quantization = None
    for tensor in (x for graph in program.graphs for x in graph.tensors()):
        if tensor.quantization is not None and tensor.per_channel:
            zeros = tensor.quantization.zero_points[:1]
            tensor.quantization = replace(tensor.quantization, zero_points=zeros)
