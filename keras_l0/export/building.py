"""Turns the converter's output into the file to ship, checking every change by running it."""

import math
from dataclasses import dataclass, replace

from keras_l0.export import batching, converting, decoding, encoding, lowering, rewriting, verifying
from keras_l0.export.encoding import Key, TensorReport
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.export.forms import Form
from keras_l0.export.inputs import Inputs

_WORTH_A_HINT = 512


@dataclass(frozen=True)
class Built:
    """A file, how its weights are stored, and what the user should know of it.

    Attributes:
        twin: For a file that only TFLite Micro loads, the same one with dense weights.
    """

    file: File
    tensors: dict[Key, TensorReport]
    notes: tuple[str, ...] = ()
    twin: File | None = None

    def noting(self, *notes: str) -> "Built":
        return replace(self, notes=(*self.notes, *notes))


def build(converted: File, inputs: Inputs, form: Form, per_channel: bool) -> Built:
    """The file with its operators and weights chosen for `form`."""
    file, notes = converted.copy(), []
    lowering.center_pruned_tables(file)
    if form.target == "micro":
        notes += lowering.for_micro(file)
    else:
        lowering.for_litert(file)
    if form.int8_io and (floats := converting.with_int8_ends(file)):
        notes.append(f"Still float32, as no int8 operator is next to it: {', '.join(floats)}.")
    cheaper = file.copy()
    if rewriting.rewrite(cheaper, form) and verifying.Reference(file, inputs).matches(cheaper):
        file = cheaper

    plain = _encoded(file, form, None, per_channel).noting(*notes)
    if form.target == "micro":
        return _decoded(plain, inputs) if form.sparse else _with_hint(plain, form)
    best = plain if form.sparse is False else _sparse(file, plain, inputs, form, per_channel)
    if form.target == "size" and form.quantize == "int8":
        best = _with_hint(best, form)
    if any(tensor.encoding.endswith(encoding.WIDENED) for tensor in best.tensors.values()):
        best = best.noting(
            "Sparse weights are held as float32, for TensorFlow Lite 2.14. sparse=True gives a "
            "smaller file for LiteRT 1.4 and later, and so does 'int8_weights' for every runtime."
        )
    if inputs.fixed_batch:
        return best
    if (free := batching.with_free_batch(best.file, inputs)) is not None:
        return replace(best, file=free)
    return best.noting("The batch size is fixed at 1: this graph does not run correctly at others.")


def _with_hint(built: Built, form: Form) -> Built:
    """Says so if the default leaves weights dense that are mostly zeros."""
    dense = [x for x in built.tensors.values() if x.encoding.startswith("dense")]
    if form.sparse is None and any(
        3 * x.nonzero < math.prod(x.shape) > _WORTH_A_HINT for x in dense
    ):
        return built.noting(
            "Pruned weights are dense. sparse=True gives a smaller file, "
            + ("for a newer TFLite Micro." if form.target == "micro" else "which runs slower.")
        )
    return built


def _encoded(file: File, form: Form, dense: set[Key] | None, per_channel: bool) -> Built:
    file = file.copy()
    return Built(file, encoding.encode(file, form, dense, per_channel))


def _sparse(file: File, plain: Built, inputs: Inputs, form: Form, per_channel: bool) -> Built:
    """A sparse tensor is kept only if the file then loads and gives what the dense one gives."""
    best = _encoded(file, form, set(), per_channel)
    candidates = [key for key, tensor in best.tensors.items() if tensor != plain.tensors[key]]
    if not candidates:
        return plain
    reference = verifying.Reference(plain.file, inputs)
    if not reference.matches(best.file):
        best, dense = Built(plain.file, plain.tensors), set(candidates)
        for key in candidates:
            trial = _encoded(file, form, dense - {key}, per_channel)
            if reference.matches(trial.file):
                best, dense = trial, dense - {key}
        names = ", ".join(plain.tensors[key].name for key in sorted(dense))
        best = best.noting(f"Dense, as the sparse form does not load or run correctly: {names}.")
    if form.target == "size" and len(best.file.to_bytes()) > len(plain.file.to_bytes()):
        return plain
    return best.noting(*plain.notes)


def _decoded(plain: Built, inputs: Inputs) -> Built:
    """The file with `TFLM_DECODE`, after our own decoder has read it back."""
    file = plain.file.copy()
    tensors = decoding.encode(file, plain.tensors)
    content = file.to_bytes()
    if tensors == plain.tensors or len(content) >= len(plain.file.to_bytes()):
        return plain.noting("Weights are dense: none has enough zeros to be smaller as a bitmask.")
    batches = inputs.batches(verifying.FEW)
    got, wanted = (
        verifying.run(x, batches, delegate=False)
        for x in (decoding.dense_twin(content), plain.file)
    )
    if verifying.compare(got, wanted).relative > verifying.EXACT:
        raise ExportError(
            "The file with sparse weights does not compute what the dense one does, so nothing "
            "was written. Pass sparse=False."
        )
    return Built(file, tensors, plain.notes, twin=plain.file)
