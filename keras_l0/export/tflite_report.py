"""What `export_tflite` returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from keras_l0._utils.tables import Table, Tabular
from keras_l0.agreement.outputs import Agreement
from keras_l0.ir import Tensor
from keras_l0.tflite.stored_weights import TensorReport

_SHOWN_LAYERS = 3


@dataclass(frozen=True)
class EndReport:
    """An input or output. If it has a scale, `q` stands for `(q - zero_point) * scale`."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    scale: float | None
    zero_point: int | None

    @classmethod
    def of(cls, tensor: Tensor) -> "EndReport":
        found = tensor.quantization
        scale, zero_point = (found.scale, found.zero_point) if found else (None, None)
        return cls(tensor.name, tensor.shape, tensor.dtype.name, scale, zero_point)

    def __str__(self) -> str:
        scale = f", scale {self.scale:.9g}, zero point {self.zero_point}" if self.scale else ""
        return f"{self.name!r}: {self.dtype} {list(self.shape)}{scale}"


@dataclass(frozen=True, repr=False)
class ExportReport(Tabular):
    """A written and verified file. It prints as a table.

    Attributes:
        path: Where it is.
        bytes: Its size.
        gzip_bytes: Its size when gzipped, as in an app download.
        dense_bytes: The size of the same model as a dense float32 file.
        dense_gzip_bytes: That file's size when gzipped. Above 4 MB it is estimated from parts.
        max_difference: The largest absolute difference from Keras among the outputs checked.
        relative_difference: That, as a fraction of the output's range.
        operators: The operators that it uses.
        tensors: How each weight tensor is stored.
        notes: Whatever was not done as asked, and why.
        arena_bytes: For `"micro"`, the arena that TFLite Micro's interpreter needs on this
            computer, and what CMSIS-NN's kernels add. None if the interpreter is not installed.
        oldest_runtime: The oldest of the supported runtimes that runs it correctly.
        agreement: For each output, how well the file does the model's job.
        layer_errors: For each input and layer of a quantized file, the error that it adds, as a
            share of the spread of its own values.
        inputs: The shape, type, scale and zero point of each input.
        outputs: The same for each output.
    """

    path: str
    bytes: int
    gzip_bytes: int
    dense_bytes: int
    dense_gzip_bytes: int
    max_difference: float
    relative_difference: float
    operators: list[str]
    tensors: list[TensorReport]
    notes: list[str]
    arena_bytes: int | None = None
    oldest_runtime: str = ""
    agreement: dict[str, Agreement] = field(default_factory=dict)
    layer_errors: dict[str, float] = field(default_factory=dict)
    inputs: list[EndReport] = field(default_factory=list)
    outputs: list[EndReport] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON."""
        return asdict(self)

    def table(self) -> Table:
        rows = [
            (x.name, "x".join(map(str, x.shape)), x.nonzero, x.dtype, x.encoding, x.bytes)
            for x in self.tensors
        ]
        notes = [
            f"{self.path}: {self.bytes:,} bytes ({self.gzip_bytes:,} gzipped)",
            f"This model, dense in float32: {self.dense_bytes:,} bytes "
            f"({self.dense_gzip_bytes:,} gzipped), "
            f"{self.dense_bytes / self.bytes:.1f} times as large",
            f"Checked against Keras, largest difference: {self.max_difference:.2g} "
            f"({self.relative_difference:.2g} of the output's range)",
            *judgement(self.agreement, self.layer_errors),
            *(f"Input {end}" for end in self.inputs),
            *(f"Output {end}" for end in self.outputs),
            *([f"Arena: {self.arena_bytes:,} bytes"] if self.arena_bytes else []),
            f"Oldest runtime: {self.oldest_runtime}",
            *self.notes,
        ]
        return Table(["Tensor", "Shape", "Non-zero", "Type", "Encoding", "Bytes"], rows, notes)


def judgement(agreement: dict[str, Agreement], layer_errors: dict[str, float]) -> list[str]:
    """The lines that say how well a file does the model's job."""
    lines = []
    for name, found in agreement.items():
        same = (
            ""
            if found.same_decisions is None
            else f"{found.same_decisions:.1%} the same decisions, "
        )
        figures = f"{same}worst column off by {found.error:.1%} of its spread"
        if found.relative_error is not None:
            figures += f", 19 in 20 values within {found.relative_error:.1%} of their own size"
        lines.append(
            f"Agreement at {name!r}: "
            + ("not judged, for want of real samples" if found.verdict == "unjudged" else figures)
        )
    largest = sorted(layer_errors, key=layer_errors.__getitem__, reverse=True)[:_SHOWN_LAYERS]
    if shown := [
        f"{name} ({layer_errors[name]:.1%})" for name in largest if layer_errors[name] >= 5e-4
    ]:
        lines.append(f"Most error arises in: {', '.join(shown)}")
    return lines
