"""Every private Keras attribute that the package touches.

`tests/test_internals.py` fails when a Keras release changes one of them.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import wrapt


def is_keras_2(thing: object) -> bool:
    """Whether `thing` comes from `tf_keras`, without importing it."""
    return is_keras_2_class(type(thing))


def is_keras_2_class(cls: type) -> bool:
    return any(base.__module__.startswith("tf_keras.") for base in cls.__mro__)


def is_graph(layer: object) -> bool:
    """Whether `layer` is a Keras 3 model that does nothing but run its graph of layers."""
    if isinstance(layer, keras.Sequential):
        return type(layer).call is keras.Sequential.call and layer._functional is not None
    return isinstance(layer, keras.Function) and type(layer).call.__module__.startswith("keras.")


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


def run_graph(model: Any, inputs: list[Any], call: Callable[[Any, Any, Any, Any], Any]) -> Any:
    """Feeds `inputs` through a graph model with `call(operation, args, kwargs, node)`.

    `node` has the original `input_tensors` and `outputs`. The result is nested like the model's.
    """
    graph = model._functional if isinstance(model, keras.Sequential) else model
    values = {id(tensor): value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for depth in sorted(graph._nodes_by_depth, reverse=True):
        for node in graph._nodes_by_depth[depth]:
            if node.operation and not node.is_input:
                args, kwargs = node.arguments.fill_in(values)
                results = keras.tree.flatten(call(node.operation, args, kwargs, node))
                values.update(zip(map(id, node.outputs), results, strict=False))
    outputs = [values[id(tensor)] for tensor in graph.outputs]
    return keras.tree.pack_sequence_as(graph._outputs_struct, outputs)


def input_structure(model: Any) -> Any:
    """The model's symbolic inputs, nested as it is called; None if it never recorded any."""
    if is_keras_2(model):
        return model._nested_inputs if model._is_graph_network else model._saved_model_inputs_spec
    graph = (model._functional if isinstance(model, keras.Sequential) else None) or model
    if isinstance(graph, keras.Function):
        return graph._inputs_struct
    if not model._build_shapes_dict:
        return None
    shapes = next(iter(model._build_shapes_dict.values()))
    return keras.tree.map_shape_structure(lambda s: keras.KerasTensor((None, *s[1:])), shapes)


def maker(tensor: Any) -> Any:
    """The layer or operation that made a symbolic tensor."""
    return tensor._keras_history.operation


def input_layer(tensor: Any) -> Any:
    """The `InputLayer` behind a model's symbolic input."""
    return maker(tensor)


def count_calls(operation: Any) -> int:
    """How often an operation has been called on symbolic tensors."""
    return len(operation._inbound_nodes)


def calls_behind(tensors: list[Any]) -> list[tuple[Any, Any, Any, list[Any]]]:
    """The operation, arguments and outputs of each call that leads to these, the earliest first."""
    order, seen = [], set()
    waiting: list[tuple[Any, bool]] = [(tensor, False) for tensor in reversed(tensors)]
    while waiting:
        tensor, is_ready = waiting.pop()
        operation, index, _ = vars(tensor).get("_keras_history", (None, 0, 0))
        if operation is None or (node := operation._inbound_nodes[index]).is_input:
            continue
        if is_ready:
            order.append((operation, node.arguments.args, node.arguments.kwargs, node.outputs))
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += [(tensor, True), *((x, False) for x in reversed(node.input_tensors))]
    return order


@functools.cache
def graphs_override_training() -> bool:
    """Whether a graph's `training` wins over the one that a layer in it was called with."""

    class Mode(keras.Layer):
        def call(self, x: Any, training: bool = False) -> Any:
            return x * float(training)

    x = keras.Input((), name="x")
    model = keras.Model(x, Mode(name="mode")(x, training=True), name="graph")
    return not keras.ops.convert_to_numpy(model(np.ones(1), training=False)).any()


def stateless_scope() -> Any:
    """The innermost `keras.StatelessScope` that is open, or None."""
    from keras.src.backend.common.stateless_scope import get_stateless_scope

    return get_stateless_scope()


def set_keras_mask(tensor: Any, mask: Any) -> None:
    """Makes the layers that are called on a tensor receive `mask`."""
    from keras.src.backend.common import masking

    masking.set_keras_mask(tensor, mask)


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


def has_graph(layer: object) -> bool:
    """Whether `layer` holds a graph of layers, whatever else its `call` does."""
    if isinstance(layer, keras.Sequential):
        return layer._functional is not None
    return isinstance(layer, keras.Function)


def connect(operation: Any, args: Any, kwargs: Any, outputs: Any) -> None:
    """Records a symbolic call whose outputs are known, without running the operation."""
    from keras.src.ops.node import Node

    Node(operation, args, kwargs, outputs)


def set_graph(old: Any, new: Any, inputs: Any, outputs: Any, copy: Any) -> None:
    """Fills the blank model `new` with a graph, and with copies of the rest of `old`'s state."""
    if isinstance(old, keras.Sequential):
        copy.record(old._functional, keras.Model(inputs, outputs, name=old._functional.name))
        set_policy(copy(old._functional), copy(old._functional.dtype_policy))
        copy.fill(old, new)
        new._build_shapes_dict = {"input_shape": keras.tree.flatten(inputs)[0].shape}
        return
    graph = vars(keras.Function(inputs, outputs, name=old.name))
    own = graph.keys() - vars(keras.Operation(name=old.name)).keys()
    for name in own:
        plain = unwrapped(vars(old)[name]) is vars(old)[name]
        vars(new)[name] = graph[name] if plain else wrapped(graph[name])
    copy.fill(old, new, without=own)


_COMPILED = """optimizer loss compiled steps_per_execution _run_eagerly _jit_compile _compile_loss
_compile_metrics _compile_config _compiled_trainable_state _loss_tracker""".split()
_RUNNING = """history stop_training train_function test_function predict_function _initial_epoch
_distribute_strategy _eval_epoch_iterator _jax_state _jax_state_synced""".split()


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


_TF_TRACKING = ("_self_unconditional_", "_self_update_uid", "_self_name_based_", "_self_saveable_")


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
    if is_tracker(vars(old).get("_tracker")):
        for kind, (test, items) in old._tracker.config.items():
            # A Sequential's register also lists every graph that it has outgrown.
            held = copy(items) if items in copy else [copy(x) for x in items if x in copy]
            new._tracker.config[kind] = (test, held)
            new._tracker.stored_ids[kind] = set(map(id, held))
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


def set_policy(layer: Any, policy: Any) -> None:
    """Sets the types that a new layer computes in, whatever the global policy is."""
    layer._dtype_policy = policy


def set_own_trainable(model: Any, trainable: bool) -> None:
    """Freezes or frees a model, and leaves the flags of its layers and weights as they are."""
    model._trainable = trainable


def leaf_optimizers(optimizer: Any) -> list[Any]:
    """The optimizers that do the updates, inside loss scaling and multi-optimizers."""
    if optimizer is None:
        return []
    if hasattr(optimizer, "inner_optimizer"):
        return leaf_optimizers(optimizer.inner_optimizer)
    if hasattr(optimizer, "optimizers"):
        return [leaf for inner in optimizer.optimizers for leaf in leaf_optimizers(inner)]
    return [optimizer]


def moving_average(optimizer: Any, variable: Any) -> Any:
    """The average of `variable` that an optimizer with `use_ema` keeps, or None."""
    for leaf in leaf_optimizers(optimizer):
        if getattr(leaf, "use_ema", False) and getattr(leaf, "built", False):
            index = leaf._trainable_variables_indices.get(leaf._var_key(variable))
            if index is not None:
                return leaf._model_variables_moving_average[index]
    return None


def has_rate_schedule(optimizer: Any) -> bool:
    return not all(isinstance(given_rate(x), keras.Variable) for x in leaf_optimizers(optimizer))


def view(model: Any, cls: type | None = None) -> Any:
    """Another object, of a subclass if `cls` is one, whose attributes are `model`'s own."""
    result = object.__new__(cls or type(model))
    repoint(result, model)
    return result


def repoint(view: Any, model: Any) -> None:
    object.__setattr__(view, "__dict__", vars(model))


def remake_step(model: Any, kind: str) -> None:
    """Gives the model a `"train"` or `"test"` function that is traced anew on its first call."""
    # JAX would find its old trace under an equal bound method, so it gets those of a view.
    owner = view(model) if keras.backend.backend() == "jax" else model
    getattr(owner, f"make_{kind}_function")(force=True)


def build_compiled(model: Any, batch: Any) -> None:
    """Makes the variables of the loss and metrics where `fit` does so before its first step."""
    if keras.backend.backend() == "jax" or model._distribute_strategy is not None:
        model._symbolic_build(data_batch=batch)


def output_losses(model: Any) -> list[tuple[tuple[Any, ...], Any, float | None]]:
    """The path, loss and weight of each output with a loss, once one has been computed."""
    compiled = model._compile_loss
    return [entry[:3] for entry in (compiled and compiled._flat_losses) or []]


def with_label_share(model: Any, share: float) -> Any:
    """The model, or a view whose `compute_loss` scales the compiled loss and no regularizer."""
    if share == 1 or model._compile_loss is None:
        return model
    scaled = wrapt.FunctionWrapper(model._compile_loss, lambda f, _, a, k: share * f(*a, **k))
    members = {"_compile_loss": property(lambda _: scaled)}
    return view(model, type(type(model).__name__, (type(model),), members))


def metric_direction(metric: Any) -> int | None:
    """1 if Keras says that higher is better, -1 if lower, and None if it does not say."""
    if not hasattr(metric, "_direction"):
        keras.metrics.Accuracy()._direction  # noqa: B018  Raises if the name itself is gone.
        return None
    return {"up": 1, "down": -1}.get(metric._direction)


def builtin_loss_name(loss: Any) -> str | None:
    """The name of the Keras function behind a loss, whatever it is called; None if custom."""
    loss = keras.losses.get(loss) if isinstance(loss, str) else loss
    function = getattr(loss, "fn", loss)
    known = inspect.isfunction(function) and function.__module__.startswith("keras.")
    return function.__name__ if known else None


def keras_mask(tensor: Any) -> Any:
    """The mask that Keras carries beside a tensor, or None."""
    from keras.src.backend.common.masking import get_keras_mask

    return get_keras_mask(tensor)


def operation_of(tensor: Any) -> Any:
    """The layer or operation that made a symbolic tensor."""
    return tensor._keras_history.operation


def inputs_of_call(tensor: Any) -> list[Any]:
    """The symbolic tensors that went into the call that made this one."""
    operation, index, _ = tensor._keras_history
    return list(operation._inbound_nodes[index].input_tensors)


def scoped_objects() -> dict[str, Any]:
    """The objects of the `custom_object_scope` in force, which an inner scope would hide."""
    from keras.src.backend.common.global_state import get_global_attribute

    return get_global_attribute("custom_objects_scope_dict") or {}


def loss_settings(loss: Any) -> dict[str, Any]:
    """A loss's arguments, such as `from_logits`. Its config would serialize a custom function."""
    return dict(loss._fn_kwargs) if isinstance(loss, keras.losses.MeanSquaredError.__base__) else {}


def logits_behind(probabilities: Any) -> Any:
    """The input of the softmax or sigmoid that made a tensor, or None."""
    if hasattr(probabilities, "_keras_logits"):
        return probabilities._keras_logits
    if keras.backend.backend() == "tensorflow":  # JAX's arrays never carry them.
        keras.activations.sigmoid(keras.ops.zeros(1))._keras_logits  # noqa: B018  Raises if gone.
    return None


def compile_arguments(model: Any) -> dict[str, Any]:
    """The live objects that `compile` was given; the public config would need them registered."""
    return dict(model._compile_config.config)


def copy_decay_exclusions(old: Any, new: Any, pairs: Iterable[tuple[Any, Any]] = ()) -> None:
    """Carries over `exclude_from_weight_decay`, which no config records."""
    # Keras 3.10 sets neither attribute until that method is called.
    if not any(name.startswith("_exclude_from_weight_decay") for name in vars(old)):
        return
    excluded, pattern = old._exclude_from_weight_decay, old._exclude_from_weight_decay_pattern
    new.exclude_from_weight_decay(
        [now for was, now in pairs if old._var_key(was) in excluded], pattern and [pattern.pattern]
    )


def applying_optimizer() -> Any:
    """The optimizer that is applying gradients now, or None. A constraint is told nothing of it."""
    from keras.src.backend.common import global_state

    # `apply` opens a name scope that records its owner.
    owners = (scope.caller for scope in global_state.get_global_attribute("name_scope_stack") or [])
    return next((x for x in reversed([*owners]) if isinstance(x, keras.Optimizer)), None)


def given_rate(optimizer: Any) -> Any:
    """A leaf optimizer's learning rate as it holds it: a variable, a schedule or a function."""
    return optimizer._learning_rate


def optimizer_config(optimizer: Any) -> dict[str, Any]:
    """A leaf optimizer's config with its live schedule, which need not have a config itself."""
    rate = optimizer._learning_rate
    if isinstance(rate, keras.Variable):
        return dict(optimizer.get_config())
    stand_in = object.__new__(type(optimizer))
    vars(stand_in).update(vars(optimizer), _learning_rate=keras.ops.zeros(()))
    return dict(stand_in.get_config(), learning_rate=rate)


def optimizer_map(optimizer: Any) -> Any:
    """What a `MultiOptimizer` chooses each variable's optimizer with."""
    return optimizer._optimizer_map


def empty_metric(metric: Any) -> tuple[Any, dict[str, Any]]:
    """A new metric of the same class that tracks nothing yet, and the attributes that it lacks."""
    new = object.__new__(type(metric))
    keras.Metric.__init__(new, metric._dtype_policy, metric.name)
    return new, {name: value for name, value in vars(metric).items() if name not in vars(new)}
