"""What Keras and TensorFlow carry beside the tensors of a call."""

import inspect
from collections.abc import Callable
from typing import Any

import keras


def stateless_scope() -> Any:
    """The innermost `keras.StatelessScope` that is open, or None."""
    from keras.src.backend.common.stateless_scope import get_stateless_scope

    return get_stateless_scope()


def keras_mask(tensor: Any) -> Any:
    """The mask that Keras carries beside a tensor, or None."""
    from keras.src.backend.common.masking import get_keras_mask

    return get_keras_mask(tensor)


def set_keras_mask(tensor: Any, mask: Any) -> None:
    """Makes the layers that are called on a tensor receive `mask`."""
    from keras.src.backend.common import masking

    masking.set_keras_mask(tensor, mask)


def logits_behind(probabilities: Any) -> Any:
    """The input of the softmax or sigmoid that made a tensor, or None."""
    if hasattr(probabilities, "_keras_logits"):
        return probabilities._keras_logits
    if keras.backend.backend() == "tensorflow":  # JAX's arrays never carry them.
        keras.activations.sigmoid(keras.ops.zeros(1))._keras_logits  # noqa: B018  Raises if gone.
    return None


def add_tf_dispatcher(answer: Callable[[str, Any, Any], Any]) -> None:
    """Has TensorFlow ask `answer(name, args, kwargs)` before one of its functions gives up."""
    import tensorflow as tf
    from tensorflow.python.util.tf_export import get_canonical_name_for_symbol

    class Dispatcher(tf.__internal__.dispatch.GlobalOpDispatcher):
        def handle(self, op: Any, args: Any, kwargs: Any) -> Any:
            name = get_canonical_name_for_symbol(op, add_prefix_to_v1_names=True)
            # Generated functions pass on even their first arguments by keyword.
            args, kwargs = list(args), dict(kwargs)
            for parameter in list(inspect.signature(op).parameters.values())[len(args) :]:
                if parameter.default is parameter.empty and parameter.name in kwargs:
                    args.append(kwargs.pop(parameter.name))
            result = answer(name or op.__name__, args, kwargs)
            return self.NOT_SUPPORTED if result is NotImplemented else result

    Dispatcher().register()
