"""Stops a model that is being built from allocating far more weights than its file holds."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

from keras_l0.loading.errors import DAMAGED, Refusal

_FACTOR = 4
"""A quantized layer makes a float kernel first, and its file may pack two weights in a byte."""
_SLACK = 2**20
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def at_most(held: int) -> Iterator[None]:
    """Refuses the weight that takes this thread's layers far beyond `held` numbers.

    A config does not say how many weights a layer will make, so `add_weight` itself is watched.
    A smaller excess costs little, and shows when the saved weights are assigned.
    """
    thread, declared, most = threading.get_ident(), 0, _FACTOR * held + _SLACK

    def add_weight(layer: Any, *args: Any, **kwargs: Any) -> Any:
        nonlocal declared
        shape = kwargs.get("shape", args[0] if args else None)
        if threading.get_ident() == thread and shape is not None and not isinstance(shape, str):
            declared += math.prod(size or 1 for size in shape)
            if declared > most:
                raise MemoryError(layer.name)
        return original(layer, *args, **kwargs)

    with _ONE_AT_A_TIME:
        original, keras.Layer.add_weight = keras.Layer.add_weight, add_weight
        try:
            yield
        except Exception as error:  # Keras has wrapped ours in one of its own by now.
            if declared <= most:
                raise
            raise Refusal(
                f"{DAMAGED}: its layers declare at least {declared:,} numbers, or "
                f"{4 * declared / 1e9:,.2f} GB of weights, and it holds {held:,}."
            ) from error
        finally:
            keras.Layer.add_weight = original
