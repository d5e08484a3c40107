"""What `export_tflite` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from keras_l0._utils.tables import Table, Tabular
from keras_l0.export.encoding import TensorReport


@dataclass(frozen=True, repr=False)
class ExportReport(Tabular):
    """A written and verified file. It prints as a table.

    Attributes:
        path: Where it is.
        bytes: Its size.
        gzip_bytes: Its size when gzipped, as in an app download.
        dense_bytes: The size of the same model as a dense float32 file.
        dense_gzip_bytes: That file's size when gzipped.
        max_difference: The largest absolute difference from Keras among the outputs checked.
        relative_difference: That, as a fraction of the output's range.
        operators: The operators that it uses.
        tensors: How each weight tensor is stored.
        notes: Whatever was not done as asked, and why.
        arena_bytes: For `"micro"`, the arena that TFLite Micro's interpreter needs on this
            computer. None if that is not installed.
        oldest_runtime: The oldest of the supported runtimes that runs it correctly.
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
            *([f"Arena: {self.arena_bytes:,} bytes"] if self.arena_bytes else []),
            f"Oldest runtime: {self.oldest_runtime}",
            *self.notes,
        ]
        return Table(["Tensor", "Shape", "Non-zero", "Type", "Encoding", "Bytes"], rows, notes)
