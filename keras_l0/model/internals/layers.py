"""What a layer holds, and which Keras it comes from."""

import inspect
from typing import Any

import keras


def is_keras_2(thing: object) -> bool:
    """Whether `thing` comes from `tf_keras`, without importing it."""
    return is_keras_2_class(type(thing))


def is_keras_2_class(cls: type) -> bool:
    return any(base.__module__.startswith("tf_keras.") for base in cls.__mro__)


def sublayers(layer: Any) -> list[Any]:
    """The layers directly inside `layer`."""
    return list(layer._flatten_layers(include_self=False, recursive=False))


def own_weights(layer: Any) -> list[Any]:
    """The weights of `layer` that belong to none of its sublayers."""
    inner = {id(weight) for child in sublayers(layer) for weight in child.weights}
    return [weight for weight in layer.weights if id(weight) not in inner]


def walk(layer: Any) -> list[Any]:
    """`layer` and all layers within it, each once, parents first and in order of creation."""
    found = {id(layer): layer}
    for child in sublayers(layer):
        found.update({id(inner): inner for inner in walk(child)})
    return list(found.values())


def recurrent_states(layer: Any) -> list[Any]:
    """The variables that stateful layers carry between calls. `variables` does not list them."""
    found = [vars(inner).get("states") or [] for inner in walk(layer)]
    return [x for x in keras.tree.flatten(found) if isinstance(x, keras.Variable)]


def lambda_arguments(layer: Any) -> dict[str, Any]:
    """What a `Lambda` layer was made with. Its config would lose the function's globals."""
    return {
        "function": layer.function,
        "output_shape": layer._output_shape,
        "mask": layer.mask,
        "arguments": layer.arguments,
    }


def takes(layer: Any, argument: str) -> bool:
    """Whether the `call` of a layer or an operation names this argument."""
    return argument in inspect.signature(layer.call).parameters


def set_policy(layer: Any, policy: Any) -> None:
    """Sets the types that a new layer computes in, whatever the global policy is."""
    layer._dtype_policy = policy


def set_own_trainable(model: Any, trainable: bool) -> None:
    """Freezes or frees a model, and leaves the flags of its layers and weights as they are."""
    model._trainable = trainable


def scoped_objects() -> dict[str, Any]:
    """The objects of the `custom_object_scope` in force, which an inner scope would hide."""
    from keras.src.backend.common.global_state import get_global_attribute

    return get_global_attribute("custom_objects_scope_dict") or {}


def write_h5(model: Any, file: Any) -> None:
    """What `model.save` writes under an `.h5` name, into an open `h5py.File`."""
    from keras.src.legacy.saving.legacy_h5_format import save_model_to_hdf5

    save_model_to_hdf5(model, file)
