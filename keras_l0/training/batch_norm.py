"""Measures BatchNormalization's statistics again: a moving average lags behind a pruned network."""

import warnings
from typing import Any

import keras

from keras_l0.model import internals
from keras_l0.model.samples import Samples
from keras_l0.training import data


def _layers(model: keras.Model) -> list[Any]:
    found = internals.walk(model)
    return [x for x in found if isinstance(x, keras.layers.BatchNormalization) and x.trainable]


class Refresher:
    """Takes the arguments of a `fit`, and afterwards measures on the same training data.

    Attributes:
        fit_args: The arguments to train with. Examples are drawn from a generator as it passes.
    """

    def __init__(self, model: keras.Model, fit_args: dict[str, Any]) -> None:
        self._training = self.fit_args = fit_args
        if _layers(model):
            self._training, self.fit_args = data.peeked(fit_args)

    def refresh(self, model: keras.Model) -> None:
        """Changes `model`, which is our own copy."""
        if not (layers := _layers(model)):
            return
        statistics = [x for layer in layers for x in (layer.moving_mean, layer.moving_variance)]
        momenta = [layer.momentum for layer in layers]
        try:
            size = max(self.fit_args.get("batch_size") or 0, 32)
            source = data.inputs(self._training, data.EXAMPLES)
            # A batch of one class would hide the variance between the classes.
            batches = Samples(model, source, data.EXAMPLES).nested(size, mixed=True)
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
