"""Makes a copy that is the same model, optionally with smaller weights."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np

from keras_l0.model import compiling, internals, resizing, weights
from keras_l0.model.copy_check import CopyError, describe, require_faithful
from keras_l0.model.replicating import Replicator

ConfigChanges = dict[str, Any]

_HALF = ("float16", "bfloat16")
_FRAMEWORKS = ("keras.", "tensorflow.", "builtins")


class Copier:
    """Makes one copy of a model. The original is only read.

    Objects are copied attribute by attribute, with new variables, so whatever the original holds
    survives. Only a layer whose shapes change is constructed again.

    Args:
        values: New values, of any shape, by the `id` of the original weight.
        changes: New config entries by the `id` of a layer.
        new_biases: Values by the `id` of a layer whose changes add a bias.
        swap: Gives what the copy holds in place of an object, such as a regularizer.
        keep_classes: A subclass that builds its graph in `__init__` could not be loaded with other
            shapes, so it becomes a plain `keras.Model` when they change. True keeps its class.

    Attributes:
        pairs: After `copy`, each original weight with its new one.
    """

    def __init__(
        self,
        values: Mapping[int, np.ndarray] | None = None,
        changes: Mapping[int, ConfigChanges] | None = None,
        new_biases: Mapping[int, np.ndarray] | None = None,
        *,
        swap: Callable[[Any], Any] = lambda value: value,
        keep_classes: bool = False,
    ) -> None:
        self._values = values or {}
        self._changes = changes or {}
        self._new_biases = new_biases or {}
        self._swap = swap
        self._keep_classes = keep_classes
        self.pairs: list[tuple[Any, Any]] = []

    def copy(self, model: keras.Model, exact: bool = False) -> keras.Model:
        """The copy, not compiled and without masks, after a run beside the original.

        With `exact`, it has to give the original's outputs even from its new values.

        Raises:
            CopyError: If a layer cannot be copied, or its copy computes something else.
        """
        result = self.unchecked(model)
        require_faithful(model, result, same_values=not self._values, exact=exact)
        return result

    def unchecked(self, model: keras.Model) -> keras.Model:
        """The copy, for a caller that compares it with the original itself."""
        weights.require_built(model)
        if internals.is_keras_2(model):
            raise CopyError(
                "This needs a Keras 3 model, and was given a tf_keras one. Save it after "
                "`strip_pruning`, and open the file with `keras_l0.load_model`."
            )
        self._weights = model.weights
        # On PyTorch each layer lists its variables' tensors too, and clears the gradients of those.
        listed = model.variables if keras.backend.backend() == "torch" else []
        self._holders = {id(variable.value): variable for variable in listed}
        owned = [*internals.walk(model), *model.variables, *(x.value for x in listed)]
        self.counterpart = Replicator(owned, self._special)
        result = self.counterpart(model)
        self.pairs = self._paired()
        return result

    def _paired(self) -> list[tuple[Any, Any]]:
        return [(weight, self.counterpart(weight)) for weight in self._weights]

    def _dtype(self, name: str) -> str:
        return name

    def _special(self, value: Any) -> Any:
        if (swapped := self._swap(value)) is not value:
            return self.counterpart(swapped)
        if id(value) in self._holders:
            return self.counterpart(self._holders[id(value)]).value
        cls = type(value)
        if issubclass(cls, keras.Operation):
            return self._operation(value)
        if issubclass(cls, keras.KerasTensor):
            return self._tensor(value)
        if issubclass(cls, keras.Metric | keras.random.SeedGenerator):
            return self.counterpart.by_attributes(value)
        if issubclass(cls, keras.Variable | keras.Optimizer) or internals.is_tf_variable(value):
            return self._state(value)
        return internals.tracker_like(value) if internals.is_tracker(value) else NotImplemented

    def _state(self, old: Any) -> Any:
        """A variable, or an optimizer that a subclass keeps for its own `train_step`."""
        if isinstance(old, keras.Optimizer):
            return compiling.fresh_optimizer(old, self._paired())
        values = np.array(self._values[id(old)]) if id(old) in self._values else old.numpy()
        new = internals.variable_like(old, values, self._dtype(weights.dtype_name(old)))
        if isinstance(old, keras.Variable):
            self._dress(old, new)
        return new

    def _dress(self, old: Any, new: Any) -> None:
        self.counterpart.record(old, new)
        ours = type(old.constraint).__module__.startswith("keras_l0.")
        new.constraint = self.counterpart(old.constraint.own if ours else old.constraint)
        new.regularizer = self.counterpart(old.regularizer)
        new.trainable = old.trainable

    def _tensor(self, old: Any) -> Any:
        return keras.KerasTensor(old.shape, self._dtype(old.dtype), old.sparse, old.ragged)

    def _operation(self, old: Any, incoming: list[Any] | None = None) -> Any:
        try:
            if isinstance(old, keras.layers.InputLayer):
                return internals.input_layer(self._input(old.output, old.output))
            if internals.has_graph(old):
                return self._graph(old, incoming or old.inputs)
            return self.counterpart.by_attributes(old)
        except CopyError:
            raise
        except Exception as error:
            raise CopyError(f"Cannot copy {describe(old)}: {error}") from error

    def _input(self, old: Any, incoming: Any) -> Any:
        pairs = zip(old.shape[1:], incoming.shape[1:], strict=False)
        shape = (*old.shape[:1], *(None if was is None else now or was for was, now in pairs))
        edit = {"batch_shape": shape if incoming.ndim == old.ndim else old.shape}
        config = internals.input_layer(old).get_config() | edit | {"dtype": self._dtype(old.dtype)}
        layer = keras.layers.InputLayer(**config)
        internals.set_policy(layer, self.counterpart(internals.input_layer(old).dtype_policy))
        return layer.output

    def _graph(self, old: Any, incoming: list[Any]) -> Any:
        new = self.counterpart.record(old, object.__new__(type(old)))
        inputs = [self._input(*pair) for pair in zip(old.inputs, incoming, strict=False)]
        outputs = internals.run_graph(old, inputs, self._call)
        for was, now in zip(old.inputs, inputs, strict=True):
            self.counterpart.record(was, now)
            self.counterpart.record(internals.input_layer(was), internals.input_layer(now))
        nested = keras.tree.pack_sequence_as(internals.input_structure(old), inputs)
        resized = any(map(self._is_resized, internals.walk(old)))
        if resized and _has_own_constructor(old) and not self._keep_classes:
            if isinstance(old, keras.Sequential):
                new = keras.Sequential(
                    [inputs[0], *map(self.counterpart, old.layers)], name=old.name
                )
            else:
                new = keras.Model(nested, outputs, name=old.name)
            internals.set_own_trainable(new, old.trainable)
            internals.set_policy(new, old.dtype_policy)
        else:
            internals.set_graph(old, new, nested, outputs, self.counterpart)
        return self.counterpart.record(old, new)

    def _is_resized(self, layer: Any) -> bool:
        own = getattr(layer, "weights", ()) if not internals.has_graph(layer) else ()
        shapes = (tuple(self._values.get(id(w), w).shape) != tuple(w.shape) for w in own)
        return bool(self._changes.get(id(layer))) or any(shapes)

    def _call(self, old: Any, args: Any, kwargs: Any, node: Any) -> Any:
        """Repeats one call of a graph on the copy's tensors."""
        given = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, keras.KerasTensor)]
        same = [x.shape for x in given] == [x.shape for x in node.input_tensors]
        is_graph = internals.has_graph(old)
        parts = internals.walk(old) if is_graph else [old]
        same = same and not any(map(self._is_resized, parts))
        if old in self.counterpart or same:
            new = self.counterpart(old)
        elif is_graph:
            new = self._operation(old, given)
        elif isinstance(old, keras.Layer) or self._is_resized(old):
            return self._noted(node, self._resized(old, args, kwargs))
        else:
            new = self.counterpart(old)
        if not same:
            return self._noted(node, new(*args, **kwargs))
        outputs = [self._tensor(output) for output in node.outputs]
        internals.connect(new, args, kwargs, outputs)
        return self._noted(node, outputs)

    def _noted(self, node: Any, outputs: Any) -> Any:
        """A model may keep some of its graph's tensors as attributes."""
        for was, now in zip(node.outputs, keras.tree.flatten(outputs), strict=False):
            self.counterpart.record(was, now)
        return outputs

    def _resized(self, old: Any, args: Any, kwargs: Any) -> Any:
        try:
            new = resizing.unbuilt(old, self._changes.get(id(old), {}), self.counterpart)
            outputs = self.counterpart.record(old, new)(*args, **kwargs)
            if isinstance(old, keras.Layer):
                self._fill(old, new)
        except Exception as error:
            raise CopyError(
                f"Cannot make {describe(old)} again with other shapes: {error}\n"
                "Give the class a `get_config` that returns its constructor's arguments."
            ) from error
        return outputs

    def _fill(self, old: Any, new: Any) -> None:
        for was, now in zip(internals.walk(old), internals.walk(new), strict=True):
            self.counterpart.record(was, now)
            if was.trainable != now.trainable:
                now.trainable = was.trainable
        targets = list(new.variables)
        if id(old) in self._new_biases:
            new.bias.assign(self._new_biases[id(old)])
            targets = [variable for variable in targets if variable is not new.bias]
        sources = [*old.variables, *internals.recurrent_states(old)]
        for source, target in zip(sources, targets + internals.recurrent_states(new), strict=True):
            known = id(source) in self._values
            target.assign(self._values[id(source)] if known else source.numpy())
            self._dress(source, target)


def _has_own_constructor(model: Any) -> bool:
    theirs = (c for c in type(model).__mro__ if not c.__module__.startswith(_FRAMEWORKS))
    return any("__init__" in vars(cls) for cls in theirs)


class _Widening(Copier):
    def _dtype(self, name: str) -> str:
        return "float32" if name in _HALF else name

    def _special(self, value: Any) -> Any:
        if isinstance(value, keras.DTypePolicy) and value.compute_dtype in _HALF:
            return keras.DTypePolicy("float32")
        if type(value) is keras.dtype_policies.DTypePolicyMap:
            return keras.DTypePolicy("float32")
        if isinstance(value, keras.Optimizer):
            return None  # This copy is never trained.
        tensor = keras.ops.is_tensor(value) and not hasattr(value, "assign")
        if tensor and weights.dtype_name(value) in _HALF:
            return keras.ops.cast(value, "float32")
        new = super()._special(value)
        if isinstance(new, keras.Operation) and vars(new).get("dtype") in _HALF:
            new.dtype = "float32"  # A cast.
        return new


def float32_copy(model: keras.Model, unroll: bool = False) -> keras.Model:
    """A copy that computes in float32 wherever `model` uses half precision.

    With `unroll`, its recurrent layers have no loops. The caller compares it with `model`.
    """
    copy = _Widening().unchecked(model)
    for layer in internals.walk(copy):
        if unroll and getattr(layer, "unroll", True) is False:
            layer.unroll = True
        if isinstance(layer, keras.layers.Normalization) and layer.weights:
            layer.finalize_state()  # It keeps its statistics rounded to the type it computes in.
    return copy


class _Sharing(Copier):
    def _state(self, old: Any) -> Any:
        return old


def twin(model: keras.Model) -> tuple[keras.Model, dict[int, Any]]:
    """A model of new layers that hold `model`'s very variables, and those layers by the old `id`s.

    They are ours to call on symbolic tensors, rename or instrument, and the user's stay untouched.
    """
    layers = internals.walk(model)
    if internals.is_keras_2(model):
        counterpart = Replicator(layers, lambda value: _keras_2_twin(value, counterpart))
    else:
        copier = _Sharing()
        copier.unchecked(model)
        counterpart = copier.counterpart
    return counterpart(model), {id(layer): counterpart(layer) for layer in layers}


def _keras_2_twin(value: Any, counterpart: Replicator) -> Any:
    """Layers and the nodes of their graph are copied. Tensors are shared, as nodes name them."""
    if not internals.is_keras_2(value) or isinstance(value, list | dict | tuple):
        return NotImplemented
    kinds = {cls.__name__ for cls in type(value).__mro__}
    return counterpart.by_attributes(value) if kinds & {"Layer", "Node"} else value


def trainable_copy(model: keras.Model) -> keras.Model:
    """A compiled copy that trains as `model` would, but for its masks and optimizer state."""
    copier = Copier()
    copy = copier.copy(model)
    compiling.compile_like(copy, model, copier.pairs)
    return copy
