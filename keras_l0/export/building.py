"""Turns the converter's output into the file to ship, checking every change by running it."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from keras_l0.export import encoding, rewriting, verifying
from keras_l0.export.encoding import Key, TensorReport
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.export.inputs import Inputs

EXACT = 1e-3
"""The largest difference, as a fraction of the output's range, put down to float32 rounding."""


@dataclass(frozen=True)
class Built:
    content: bytes
    tensors: dict[Key, TensorReport]
    outputs: verifying.Outputs
    notes: list[str] = field(default_factory=list)


def build(
    converted: File, inputs: Inputs, target: str, quantize: str | None, per_channel: bool
) -> Built:
    """The file with its weights encoded for `target`.

    A sparse tensor is kept only if the file then loads and gives what the dense one gives.
    """
    converted = _rewritten(converted, inputs, target)

    def attempt(dense: set[Key] | None) -> Built:
        file = deepcopy(converted)
        tensors = encoding.encode(file, target, quantize, dense, per_channel)
        content = file.to_bytes(8 if target == "size" else 16)
        return Built(content, tensors, verifying.run(content, inputs.batches()))

    def if_correct(dense: set[Key]) -> Built | None:
        with suppress(ExportError):
            built = attempt(dense)
            if verifying.compare(built.outputs, plain.outputs).relative <= EXACT:
                return built
        return None

    plain = attempt(None)
    best = plain
    if quantize == "int8" and target == "size":
        plain.notes.append(
            "Weights are dense: the default interpreter cannot load sparse ones in a full int8 "
            "model. quantize='int8_weights' gives a smaller file."
        )
    elif target != "micro" and quantize != "int8":
        if (everything := if_correct(set())) is not None:
            best = everything
        else:
            dense = set(plain.tensors)
            for key in plain.tensors:
                if (better := if_correct(dense - {key})) is not None:
                    best, dense = better, dense - {key}
            names = ", ".join(plain.tensors[key].name for key in sorted(dense))
            best.notes.append(f"Dense, as the sparse form does not load or run correctly: {names}.")
        if target == "size" and len(best.content) > len(plain.content):
            best = plain
    return (
        best if target == "micro" or inputs.fixed_batch else _with_free_batch(best, inputs, target)
    )


def _rewritten(converted: File, inputs: Inputs, target: str) -> File:
    """The file with cheaper operators, if it then still gives the same outputs."""
    file = deepcopy(converted)
    if rewriting.rewrite(file, target):
        before = verifying.run(deepcopy(converted).to_bytes(), inputs.batches())
        with suppress(ExportError):
            after = verifying.run(deepcopy(file).to_bytes(), inputs.batches())
            if verifying.compare(after, before).relative <= EXACT:
                return file
    return converted


def _with_free_batch(built: Built, inputs: Inputs, target: str) -> Built:
    """The same file with a resizable batch, if it then still gives the same outputs."""
    file = File(built.content)
    # Loops carry state of the traced batch size, and their kernels do not check it.
    if (
        len(file.model.subgraphs) == 1
        and "UNIDIRECTIONAL_SEQUENCE_LSTM" not in file.operator_names()
    ):
        file.free_batch()
        content = file.to_bytes(8 if target == "size" else 16)
        chosen = np.arange(7) % len(inputs.examples[0])
        with suppress(ExportError):
            outputs = verifying.run(content, inputs.batches())
            together = verifying.run(content, [[array[chosen] for array in inputs.examples]])
            apart = [y[chosen].reshape(1, -1, *y.shape[2:]) for y in built.outputs]
            differences = (
                verifying.compare(outputs, built.outputs),
                verifying.compare(together, apart),
            )
            if all(difference.relative <= EXACT for difference in differences):
                return Built(content, built.tensors, outputs, built.notes)
    built.notes.append("The batch size is fixed at 1: this graph does not run correctly at others.")
    return built
