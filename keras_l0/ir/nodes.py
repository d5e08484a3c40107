"""Tensors and operators. Their names, layouts and options are those of TFLite's schema."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

_serials = itertools.count()


@dataclass(frozen=True, eq=False)
class Quantization:
    """An integer `q` stands for `(q - zero_point) * scale`, with a scale for each along `axis`."""

    scales: np.ndarray
    zero_points: np.ndarray
    axis: int = 0

    @classmethod
    def of(cls, scales: Any, zero_point: int = 0, axis: int | None = None) -> "Quantization":
        scales = np.asarray(scales, np.float32).reshape(-1)
        axis = axis or 0 if len(scales) > 1 else 0
        return cls(scales, np.full(len(scales), zero_point, np.int64), axis)

    @property
    def per_channel(self) -> bool:
        return len(self.scales) > 1

    @property
    def scale(self) -> float:
        return float(self.scales[0])

    @property
    def zero_point(self) -> int:
        return int(self.zero_points[0])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Quantization)
            and (self.axis, self.zero_point) == (other.axis, other.zero_point)
            and np.array_equal(self.scales, other.scales)
        )

    def __hash__(self) -> int:
        return hash((self.axis, self.zero_point, self.scales.tobytes()))

    def _along(self, ndim: int) -> np.ndarray:
        return self.scales.reshape([-1 if axis == self.axis else 1 for axis in range(ndim)])

    def real(self, stored: np.ndarray) -> np.ndarray:
        """The numbers that these integers stand for."""
        return np.asarray((stored.astype(np.float32) - self.zero_point) * self._along(stored.ndim))

    def stored(self, real: np.ndarray, dtype: Any) -> np.ndarray:
        """The nearest integers of this type."""
        bounds = np.iinfo(dtype)
        nearest = np.rint(real / self._along(real.ndim).astype(np.float64)) + self.zero_point
        return np.asarray(np.clip(nearest, bounds.min, bounds.max)).astype(dtype)


@dataclass(frozen=True)
class Level:
    """One dimension of a sparse tensor: dense, or CSR with the indices that lead to a non-zero."""

    size: int
    segments: np.ndarray | None = None
    indices: np.ndarray | None = None


@dataclass(frozen=True)
class Sparse:
    """TFLite's sparse format: a tree with one level for each dimension, in this order.

    Attributes:
        blocked: The dimensions that are split into blocks. Each adds a level after the others.
    """

    order: tuple[int, ...]
    levels: tuple[Level, ...]
    values: np.ndarray
    blocked: tuple[int, ...] = ()


@dataclass(eq=False)
class Tensor:
    """A constant, or a value that the graph computes. Tensors are compared by identity.

    Attributes:
        dtype: Strings, resources and the like count as objects, and `code` then has their type.
        data: A dense constant's values. Replace the array, and never write into it: copies of a
            program share it.
        sparse: A sparse constant's values, in place of `data`.
        signature: The shape with -1 for each size that can change, if any can.
        origin: The same in every copy of the tensor and in its quantized form, so that
            two stages of one program can be compared.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    name: str = ""
    quantization: Quantization | None = None
    data: np.ndarray | None = field(default=None, repr=False)
    sparse: Sparse | None = field(default=None, repr=False)
    signature: tuple[int, ...] | None = None
    is_variable: bool = False
    code: int | None = None
    origin: int = field(default_factory=lambda: next(_serials))

    def __post_init__(self) -> None:
        self.shape, self.dtype = tuple(map(int, self.shape)), np.dtype(self.dtype)

    @classmethod
    def constant(cls, values: np.ndarray, like: "Tensor | None" = None) -> "Tensor":
        """A constant, with the name and the scales of `like`."""
        name, quantization = (like.name, like.quantization) if like else ("", None)
        return cls(values.shape, values.dtype, name, quantization, values)

    @classmethod
    def integers(cls, values: Any) -> "Tensor":
        return cls.constant(np.array(values, np.int32))

    def like(self, shape: Sequence[int] | None = None, dtype: Any = None) -> "Tensor":
        """A new computed tensor with this one's name, and its scales unless `dtype` is given."""
        return Tensor(
            self.shape if shape is None else tuple(shape),
            self.dtype if dtype is None else dtype,
            self.name,
            self.quantization if dtype is None else None,
            signature=self.signature if shape is None else None,
        )

    def store(self, values: np.ndarray | Sparse) -> None:
        """Gives the tensor new contents of the same shape."""
        if isinstance(values, Sparse):
            self.data, self.sparse, self.dtype = None, values, values.values.dtype
        else:
            self.data, self.sparse, self.dtype = values, None, values.dtype

    @property
    def values(self) -> np.ndarray:
        """`data`, of a tensor that is known to be a dense constant."""
        if self.data is None:
            raise ValueError(f"Tensor {self.name!r} is not a dense constant.")
        return self.data

    @property
    def is_constant(self) -> bool:
        return self.data is not None or self.sparse is not None

    @property
    def is_static(self) -> bool:
        return self.signature is None or min(self.signature, default=0) >= 0

    @property
    def is_float(self) -> bool:
        return self.dtype == np.float32 and self is not ABSENT

    @property
    def per_channel(self) -> bool:
        return self.quantization is not None and self.quantization.per_channel

    @property
    def zero_point(self) -> int:
        """The stored value that stands for zero."""
        return self.quantization.zero_point if self.quantization else 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


ABSENT = Tensor((), np.dtype(object), "absent")
"""Stands in an operator's inputs for an optional one that is left out, such as a bias."""


class Options(Mapping[str, Any]):
    """An operator's settings, such as `Options("Gather", axis=1)`. They do not change.

    Those read from a file have every field. Others have only the ones that they were given.
    """

    def __init__(self, kind: str = "", /, **fields: Any) -> None:
        self.kind, self._fields = kind, fields

    def but(self, **fields: Any) -> "Options":
        return Options(self.kind, **self._fields | fields)

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return f"Options({self.kind!r}, {self._fields})"


@dataclass(eq=False)
class Op:
    """One operator.

    Attributes:
        kind: A builtin name such as `"CONV_2D"`, or else a custom operator's.
        layers: The Keras layers that it computes, as paths such as `"block/dense"`, the main one
            first. A fused convolution has its normalization and its activation too.
        is_exact: Whether it and its constants stay in float32, however the file is quantized.
    """

    kind: str
    inputs: list[Tensor]
    outputs: list[Tensor]
    options: Options = field(default_factory=Options)
    version: int = 1
    layers: tuple[str, ...] = ()
    intermediates: list[Tensor] = field(default_factory=list)
    custom_options: bytes = b""
    is_exact: bool = False

    @property
    def output(self) -> Tensor:
        return self.outputs[0]

    @property
    def layer(self) -> str:
        """The name to show for it."""
        return self.layers[0] if self.layers else self.kind

    def but(self, **fields: Any) -> "Op":
        """A copy with lists of its own, and with these fields changed."""
        lists: dict[str, Any] = {"inputs": list(self.inputs), "outputs": list(self.outputs)}
        return replace(self, **lists | fields)
