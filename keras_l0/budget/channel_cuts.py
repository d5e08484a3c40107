"""The narrower models that a search chooses among."""

import math
from collections.abc import Callable
from functools import lru_cache

import keras
import numpy as np

from keras_l0.surgery.narrowing import Caps, Narrower, Refit

Thin = Callable[[keras.Model], None]
"""Cuts single weights from a narrowed model in place, as training later will."""

_CAP_FOR = {"ram": "values", "instructions": "flops", "cycles": "flops", "bytes": "entries"}
"""For each resource, the count that a `Narrower` lowers in its place."""


class ChannelCuts:
    """For each count, the model whose cap for one resource is that, beside the other `caps`."""

    def __init__(
        self, narrower: Narrower, caps: Caps, resource: str, refit: Refit | None, thin: Thin | None
    ) -> None:
        self._narrower, self._caps, self._field = narrower, caps, _CAP_FOR[resource]
        self._refit, self._thin = refit, thin
        count = getattr(narrower, self._field)
        low, high = (math.ceil(count(x)) for x in (narrower.narrowest(), narrower.within(caps)))
        # Below its least, a cap gives the narrowest model, also where the count sees no gain.
        self.counts = range(max(low - 1, 1), high + 1)
        self._narrowed = lru_cache(4)(self._rebuilt)  # Neighbouring counts often give the same.

    def caps(self, count: int) -> Caps:
        return self._caps._replace(**{self._field: count})

    def model(self, count: int) -> keras.Model:
        return self._narrowed(self._narrower.within(self.caps(count)).tobytes())

    def _rebuilt(self, groups: bytes) -> keras.Model:
        keep = np.frombuffer(groups, bool)
        trial = self._narrower.trial(keep, self._refit(keep) if self._refit else {})
        if self._thin is not None:
            self._thin(trial)
        return trial
