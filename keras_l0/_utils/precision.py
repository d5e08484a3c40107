"""Exact float32 for comparisons. By default, recent GPUs multiply with 10 bits of mantissa."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import keras

_LOCK = threading.RLock()
_RESTORE = ExitStack()
_entered = 0


@contextmanager
def exact_float32() -> Iterator[None]:
    """Products and convolutions keep every bit. The user's settings come back at the end."""
    global _entered
    if (backend := keras.backend.backend()) == "jax":
        import jax

        with jax.default_matmul_precision("float32"):
            yield
        return
    # These settings are the whole process's, so the last thread to leave restores them.
    try:
        with _LOCK:
            _entered += 1
            if _entered == 1 and backend in _SWITCHES:
                _SWITCHES[backend](_RESTORE)
        yield
    finally:
        with _LOCK:
            _entered -= 1
            if not _entered:
                _RESTORE.close()


def _switch_tensorflow(restore: ExitStack) -> None:
    import tensorflow as tf

    settings = tf.config.experimental
    if settings.tensor_float_32_execution_enabled():
        restore.callback(settings.enable_tensor_float_32_execution, True)
        settings.enable_tensor_float_32_execution(False)


def _switch_torch(restore: ExitStack) -> None:
    import torch

    backends = torch.backends
    if hasattr(backends, "fp32_precision"):  # From PyTorch 2.9 on.
        kinds = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        for kind in [*kinds, backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]:
            if kind.fp32_precision not in ("ieee", "none"):
                restore.callback(_restore_torch, kind, kind.fp32_precision)
                kind.fp32_precision = "ieee"
        return
    restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    restore.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = False


def _restore_torch(kind: Any, precision: str) -> None:
    """A setting that followed the general one has to go on following it."""
    kind.fp32_precision = "none"
    if kind.fp32_precision != precision:
        kind.fp32_precision = precision


_SWITCHES = {"tensorflow": _switch_tensorflow, "torch": _switch_torch}
