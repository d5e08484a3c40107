"""Copies a model, optionally with other layer configs and weights."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np

from keras_l0.model import compiling, internals, weights

Config = dict[str, Any]


class CopyError(ValueError):
    """A layer cannot be made again from its config."""


class Copier:
    """Makes one copy of a model. The original is only read.

    Args:
        edit: Gives the new config from a layer and its config.
        values: New values by the `id` of the original weight.
        new_biases: Values by the `id` of a layer whose new config adds a bias.

    Attributes:
        pairs: After `copy`, each original weight with its new one.
    """

    def __init__(
        self,
        edit: Callable[[Any, Config], Config] = lambda layer, config: config,
        values: Mapping[int, np.ndarray] | None = None,
        new_biases: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self._edit = edit
        self._values = values or {}
        self._new_biases = new_biases or {}
        self._made: dict[int, Any] = {}
        self._leaves: list[tuple[Any, Any]] = []
        self.pairs: list[tuple[Any, Any]] = []

    def copy(self, model: keras.Model) -> keras.Model:
        """The copy, not compiled and without masks."""
        weights.require_built(model)
        if internals.is_keras_2(model):
            raise CopyError(
                "This needs a Keras 3 model, and was given a tf_keras one. Save it as .h5 after "
                "`strip_pruning`, and load that with Keras 3."
            )
        with _custom_objects(model):
            if internals.is_graph(model):
                result = self._graph(model, model.inputs)
            else:
                result = self._subclassed(model)
        for old, new in self._leaves:
            self._fill(old, new)
        if len({id(old) for old, _ in self.pairs}) != len({id(new) for _, new in self.pairs}):
            raise CopyError(
                f"Layers of {model.name!r} share a weight in a way that their configs do not "
                "record, so a copy would untie it. Move the layers that share it into one layer."
            )
        return result

    def _graph(self, model: Any, incoming: list[Any]) -> Any:
        inputs = [self._input(old, now) for old, now in zip(model.inputs, incoming, strict=True)]
        outputs = internals.run_graph(model, inputs, self._call)
        if isinstance(model, keras.Sequential):
            layers = [self._made[id(layer)] for layer in model.layers]
            result = keras.Sequential([inputs[0], *layers], name=model.name)
        else:
            nested = keras.tree.pack_sequence_as(internals.input_structure(model), inputs)
            plain = type(model).__module__.startswith("keras.")
            takes_graph = type(model).__init__ is keras.Model.__init__ or not any(
                "__init__" in vars(cls)
                for cls in type(model).__mro__[:-1]
                if not cls.__module__.startswith(("keras.", "tensorflow."))
            )
            cls = type(model) if takes_graph and not plain else keras.Model
            result = cls(nested, outputs, name=model.name)
        if not model.trainable:
            result.trainable = False
        return result

    def _input(self, old: Any, incoming: Any) -> Any:
        layer = internals.input_layer(old)
        optional = getattr(layer, "optional", False)
        shape = old.shape
        if incoming is not None:
            pairs = zip(old.shape, incoming.shape, strict=False)
            shape = tuple(None if was is None else now or was for was, now in pairs)
        dtype = self._edit(layer, {"dtype": old.dtype})["dtype"]
        return keras.Input(
            batch_shape=shape, dtype=dtype, sparse=old.sparse, name=layer.name, optional=optional
        )

    def _call(self, operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        if id(operation) not in self._made:
            if internals.is_graph(operation):
                incoming = keras.tree.flatten(args[0] if args else kwargs["inputs"])
                self._made[id(operation)] = self._graph(operation, incoming)
            else:
                self._made[id(operation)] = self._leaf(operation)
        return self._made[id(operation)](*args, **kwargs)

    def _leaf(self, layer: Any) -> Any:
        try:
            if type(layer) is keras.layers.Lambda:
                config = self._edit(layer, {"name": layer.name, "dtype": layer.dtype_policy})
                return keras.layers.Lambda(**internals.lambda_arguments(layer), **config)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The object being serialized includes a `lambda`")
                config = dict(layer.get_config())
            activation = getattr(layer, "activation", None)
            plain = callable(activation) and not isinstance(activation, keras.Layer)
            if plain and not isinstance(config.get("activation", ""), str):
                config["activation"] = activation
            new = type(layer).from_config(self._edit(layer, config))
        except Exception as error:
            raise CopyError(
                f"Cannot copy {layer.name!r} ({type(layer).__name__}) from its config: {error}\n"
                "Give the class a `get_config` that returns its constructor's arguments."
            ) from error
        if isinstance(layer, keras.Layer):
            self._leaves.append((layer, new))
        return new

    def _subclassed(self, model: Any) -> Any:
        new = self._leaf(model)
        structure = internals.input_structure(model)
        if structure is not None:
            new(structure)
        return new

    def _fill(self, old: Any, new: Any) -> None:
        targets = list(new.weights)
        if id(old) in self._new_biases:
            new.bias.assign(self._new_biases[id(old)])
            targets = [weight for weight in targets if weight is not new.bias]
        values = [self._values.get(id(weight), weight) for weight in old.weights]
        if [tuple(v.shape) for v in values] != [tuple(w.shape) for w in targets]:
            raise CopyError(
                f"Layer {old.name!r} ({type(old).__name__}) has other weights when made from its "
                "config. Give the class a `get_config` that returns its constructor's arguments."
            )
        for was, now in zip(internals.walk(old), internals.walk(new), strict=False):
            if was.trainable != now.trainable:
                now.trainable = was.trainable
        for source, value, target in zip(old.weights, values, targets, strict=True):
            target.assign(value if isinstance(value, np.ndarray) else value.numpy())
            target.trainable = source.trainable
            self.pairs.append((source, target))
        if hasattr(new, "finalize_state"):
            new.finalize_state()  # `Normalization` computes from its weights only when told to.
        if hasattr(old, "get_vocabulary") and old.vocabulary_size() > new.vocabulary_size():
            new.set_vocabulary(old.get_vocabulary())


@contextmanager
def _custom_objects(model: keras.Model) -> Iterator[None]:
    """Lets configs name the model's own classes and functions without their being registered."""
    found = {}
    for layer in internals.walk(model):
        for value in (layer, *vars(layer).values()):
            for part in (value, getattr(value, "own", None), getattr(value, "added", None)):
                named = part if inspect.isfunction(part) else type(part)
                if callable(part) and not named.__module__.startswith(("keras.", "builtins")):
                    found[named.__name__] = named
    with keras.saving.custom_object_scope(found):
        yield


def trainable_copy(model: keras.Model) -> keras.Model:
    """A compiled copy that trains as `model` would, but for its masks and optimizer state."""
    copier = Copier()
    copy = copier.copy(model)
    for method in ("train_step", "test_step", "compute_loss"):
        if getattr(type(copy), method) is not getattr(type(model), method):
            raise CopyError(
                f"A copy of {model.name!r} would lose its own `{method}`. Pass the `AutoPruning` "
                "or `Pruning` callback to its `fit` instead."
            )
    for old, new in copier.pairs:
        # What was set on a weight directly is in no config.
        new.regularizer = old.regularizer
        new.constraint = getattr(old.constraint, "own", old.constraint)
    compiling.compile_like(copy, model, copier.pairs)
    return copy
