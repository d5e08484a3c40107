"""The attributes and registers that a copy of an object has to take over."""

from typing import Any

import keras
import numpy as np
from keras.src.saving.keras_saveable import KerasSaveable

Saveable = KerasSaveable
"""An attribute of this class has its `save_assets` called when its model is saved."""

_COMPILED = """optimizer loss compiled steps_per_execution _run_eagerly _jit_compile _compile_loss
_compile_metrics _compile_config _compiled_trainable_state _loss_tracker""".split()
_RUNNING = """history stop_training train_function test_function predict_function _initial_epoch
_distribute_strategy _eval_epoch_iterator _jax_state _jax_state_synced""".split()
_TF_TRACKING = ("_self_unconditional_", "_self_update_uid", "_self_name_based_", "_self_saveable_")


def lasting_state(thing: Any) -> dict[str, Any]:
    """An object's attributes, with those that stem from calls, `compile` or `fit` as new."""
    state = {name: value for name, value in vars(thing).items() if not _is_tf_tracking(name)}
    if isinstance(thing, keras.Operation):
        state |= {"_inbound_nodes": [], "_outbound_nodes": []}
    if "_inbound_nodes_value" in state:  # A layer of Keras 2.
        state |= {"_inbound_nodes_value": [], "_outbound_nodes_value": []}
    if isinstance(thing, keras.Layer):
        state |= {"_losses": [], "_loss_ids": set(), "_losses_override": []}
    if isinstance(thing, keras.Model):
        blank = vars(keras.Model(name="blank"))
        for name in _RUNNING + _COMPILED * thing.compiled:
            state.pop(name, None)
            state |= {name: blank[name]} if name in blank else {}
    return state


def _is_tf_tracking(name: str) -> bool:
    return name.startswith(_TF_TRACKING)


def is_tracker(thing: object) -> bool:
    """Whether `thing` is the register in which a layer or metric lists what it holds."""
    from keras.src.utils.tracking import Tracker

    return type(thing) is Tracker


def tracker_like(old: Any) -> Any:
    """An empty register of the same kinds of things, for `track_alike` to fill."""
    new = type(old)({kind: (test, []) for kind, (test, _) in old.config.items()}, old.exclusions)
    if old.locked:
        new.lock(old._lock_violation_msg)
    return new


def track_alike(old: Any, new: Any, copy: Any) -> None:
    """Registers with Keras and TensorFlow the copies of what `old` had registered."""
    from keras.src.utils.tracking import DotNotTrackScope

    if is_tracker(vars(old).get("_tracker")):
        for kind, (test, items) in old._tracker.config.items():
            # A Sequential's register also lists every graph that it has outgrown.
            held = copy(items) if items in copy else [copy(x) for x in items if x in copy]
            new._tracker.config[kind] = (test, held)
            new._tracker.stored_ids[kind] = set(map(id, held))
    with DotNotTrackScope():  # Keras would take a recurrent layer's states for new weights.
        for name, _ in vars(old).get("_self_unconditional_checkpoint_dependencies", ()):
            if hasattr(vars(new).get(name), "_track_trackable"):
                new._track_trackable(vars(new)[name], name, overwrite=True)


def unwrapped(value: Any) -> Any:
    """The plain container inside one of TensorFlow's tracking wrappers, or else `value`."""
    if not type(value).__module__.startswith("tensorflow.python.trackable.data_structures"):
        return value
    return list(value) if isinstance(value, list) else value.__wrapped__


def wrapped(container: Any) -> Any:
    import tensorflow as tf

    return tf.__internal__.tracking.wrap(container)


def is_tf_variable(thing: object) -> bool:
    return any(
        cls.__name__ == "Variable" and cls.__module__.startswith("tensorflow.")
        for cls in type(thing).__mro__
    )


def variable_like(old: Any, values: Any, dtype: str) -> Any:
    """A new variable with the name, path and settings of `old`, on the current devices."""
    if not isinstance(old, keras.Variable):
        import tensorflow as tf

        return tf.Variable(values, old.trainable, dtype=dtype, aggregation=old.aggregation)
    new = object.__new__(type(old))
    vars(new).update(lasting_state(old), _value=None, _dtype=dtype, _shape=np.shape(values))
    new._initialize(new._convert_to_tensor(values, dtype))
    return new
