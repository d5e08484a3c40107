"""Measures BatchNormalization's statistics again: a moving average lags behind a pruned network."""

import collections
import warnings
from collections.abc import Iterator
from typing import Any

import keras

from keras_l0.model import internals
from keras_l0.model.samples import Samples
from keras_l0.training import data

_EXAMPLES = 2048
_REMEMBERED_BATCHES = 32


def _layers(model: keras.Model) -> list[Any]:
    found = internals.walk(model)
    return [x for x in found if isinstance(x, keras.layers.BatchNormalization) and x.trainable]


class Refresher:
    """Takes the arguments of a `fit`, and afterwards measures on the same training data.

    Attributes:
        fit_args: The arguments to train with. A generator's last batches are kept as they pass.
    """

    def __init__(self, model: keras.Model, fit_args: dict[str, Any]) -> None:
        self.fit_args = fit_args
        self._recent: collections.deque[Any] = collections.deque(maxlen=_REMEMBERED_BATCHES)
        if _layers(model) and isinstance(fit_args["x"], Iterator):
            self.fit_args = fit_args | {"x": self._remembered(fit_args["x"])}

    def _remembered(self, batches: Iterator[Any]) -> Iterator[Any]:
        for batch in batches:
            self._recent.append(batch)
            yield batch

    def refresh(self, model: keras.Model) -> None:
        """Changes `model`, which is our own copy."""
        if not (layers := _layers(model)):
            return
        statistics = [x for layer in layers for x in (layer.moving_mean, layer.moving_variance)]
        momenta = [layer.momentum for layer in layers]
        try:
            size = max(self.fit_args.get("batch_size") or 0, 32)
            batches = Samples(model, self._source(), _EXAMPLES).nested(size)
            # The scope keeps whatever else a training pass writes, such as seeds, from the model.
            with keras.StatelessScope() as scope:
                seen = 0
                for batch in batches:
                    count = len(keras.tree.flatten(batch)[0])
                    for layer in layers:
                        layer.momentum = seen / (seen + count)
                    model(batch, training=True)
                    seen += count
        except Exception as error:
            warnings.warn(
                "BatchNormalization keeps its moving averages, which lag after a short run, as "
                f"the model cannot be called on the training inputs: {str(error)[:300]}",
                stacklevel=2,
            )
            return
        finally:
            for layer, momentum in zip(layers, momenta, strict=True):
                layer.momentum = momentum
        for variable in statistics:
            if (value := scope.get_current_value(variable)) is not None:
                variable.assign(value)

    def _source(self) -> Any:
        return iter(list(self._recent)) if self._recent else data.inputs(self.fit_args, _EXAMPLES)
