"""Keeps arrays for later: in memory up to a limit, and beyond it in temporary files."""

import itertools
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

Stored = Callable[[], np.ndarray]
"""Gives the array back. Its memory or its file is freed when it is dropped."""


class Spool:
    def __init__(self, memory: int = 256 * 2**20) -> None:
        self._room = memory
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._names = map(str, itertools.count())

    def put(self, array: np.ndarray) -> Stored:
        if array.nbytes <= self._room or array.dtype.hasobject:

            def kept() -> np.ndarray:
                return array

            self._give(-array.nbytes)
            weakref.finalize(kept, self._give, array.nbytes)
            return kept
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="keras_l0-")
        path, dtype, shape = Path(self._folder.name, next(self._names)), array.dtype, array.shape
        try:
            path.write_bytes(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        except OSError as error:
            raise OSError(
                f"Cannot keep the samples' activations in '{path.parent.parent}': "
                f"{error.strerror}. Pass fewer samples, or set TMPDIR to a folder with more room."
            ) from error

        def read() -> np.ndarray:
            return np.fromfile(path, np.uint8).view(dtype).reshape(shape)

        weakref.finalize(read, path.unlink, missing_ok=True)
        return read

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()

    def _give(self, size: int) -> None:
        self._room += size
