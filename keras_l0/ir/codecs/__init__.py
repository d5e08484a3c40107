"""Ways to store an array with many zeros or few values. Each is a `Codec`, of pure functions."""

from typing import Any, Protocol, TypeVar

import numpy as np

from keras_l0.ir.codecs import bitmask, csr, huffman

Encoded = TypeVar("Encoded")


class Codec(Protocol[Encoded]):
    def encode(self, array: np.ndarray) -> Encoded: ...

    def decode(self, encoded: Encoded, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The array again. Raises ValueError if the parts do not belong together."""

    def nbytes(self, encoded: Encoded) -> int:
        """What it takes in a file, without the operator that expands it."""

    def describe(self, encoded: Encoded) -> str:
        """The layout, for the report."""


CODECS: dict[str, Codec[Any]] = {"bitmask": bitmask, "csr": csr, "huffman": huffman}
