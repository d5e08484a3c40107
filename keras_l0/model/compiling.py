"""Compiles a copy as its original was, with an optimizer and metrics of its own."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import keras

from keras_l0.model import internals

Pairs = Sequence[tuple[Any, Any]]
"""Each weight of the original with that of the copy."""


def compile_like(copy: keras.Model, model: keras.Model, pairs: Pairs = ()) -> None:
    """Compiles `copy` as `model` was, if it was. The optimizer and the metrics start afresh."""
    if not getattr(model, "compiled", False):
        return
    # What a model's own `compile` sets up is among the attributes that were copied with it.
    keras.Model.compile(copy, **compile_arguments(model, pairs))
    if getattr(model.optimizer, "built", False) and copy.trainable_variables:
        # Saved without its slots, it would make Keras warn on every load.
        copy.optimizer.build(copy.trainable_variables)


def compile_arguments(model: keras.Model, pairs: Pairs | None = None) -> dict[str, Any]:
    """What `compile` was given, with new objects wherever the old ones hold state."""
    pairs = [(weight, weight) for weight in model.weights] if pairs is None else pairs
    arguments = internals.compile_arguments(model)
    metrics = {key: _with_new_state(arguments[key], {}) for key in ("metrics", "weighted_metrics")}
    return arguments | metrics | {"optimizer": fresh_optimizer(model.optimizer, pairs)}


def fresh_optimizer(old: Any, pairs: Pairs) -> Any:
    """An optimizer of the same settings that has taken no step, for the copied weights."""
    if old is None:
        return None
    if isinstance(old, keras.optimizers.LossScaleOptimizer):
        inner = fresh_optimizer(old.inner_optimizer, pairs)
        return type(old)(inner, old.initial_scale, old.dynamic_growth_steps, name=old.name)
    if hasattr(old, "optimizers"):
        return _fresh_multi_optimizer(old, pairs)
    config = internals.optimizer_config(old)
    try:
        new = type(old).from_config(config)
    except TypeError:  # A subclass whose config leaves out its own arguments.
        names = inspect.signature(type(old)).parameters
        known = vars(old) | config
        new = type(old)(**{name: known[name] for name in names if name in known})
    for name, value in vars(old).items():
        if isinstance(value, bool | int | float | str) and name != "built" and name[0] != "_":
            setattr(new, name, value)
    internals.copy_decay_exclusions(old, new, pairs)
    return new


def _fresh_multi_optimizer(old: Any, pairs: Pairs) -> Any:
    choose = internals.optimizer_map(old)
    inner = [*old.optimizers, *(choose(was) for was, _ in pairs if was.trainable)]
    fresh = {key: fresh_optimizer(x, pairs) for key, x in {id(x): x for x in inner}.items()}
    if isinstance(choose, keras.optimizers.OptimizerMap):
        named = {pattern: fresh[id(optimizer)] for pattern, optimizer in choose.items()}
        chosen: Any = type(choose)(fresh[id(choose.default_optimizer)], named)
    else:
        originals = {id(now): was for was, now in pairs}
        chosen = lambda weight: fresh[id(choose(originals.get(id(weight), weight)))]  # noqa: E731
    return type(old)(chosen, old.loss_scale_factor, old.name)


def _with_new_state(value: Any, made: dict[int, Any]) -> Any:
    """Metrics and their variables made anew, attribute by attribute: a config may lack some."""
    if id(value) in made:
        return made[id(value)]
    if isinstance(value, keras.Metric):
        made[id(value)], attributes = internals.empty_metric(value)
        for name, part in attributes.items():
            setattr(made[id(value)], name, _with_new_state(part, made))
        made[id(value)].reset_state()
    elif isinstance(value, keras.Variable):
        options = {"dtype": value.dtype, "aggregation": value.aggregation, "name": value.name}
        made[id(value)] = keras.Variable(value.numpy(), trainable=value.trainable, **options)
    elif inspect.ismethod(value) and id(value.__self__) in made:
        return value.__func__.__get__(made[id(value.__self__)])
    elif isinstance(value, dict):
        return {key: _with_new_state(part, made) for key, part in value.items()}
    elif isinstance(value, list) or type(value) is tuple:
        parts: Iterable[Any] = (_with_new_state(part, made) for part in value)
        return list(parts) if isinstance(value, list) else tuple(parts)
    return made.get(id(value), value)


def reset_rates(copy: keras.Model, model: keras.Model) -> None:
    """Gives the copy's optimizer the model's learning rates, which a callback may have moved."""
    leaves = (internals.leaf_optimizers(x.optimizer) for x in (copy, model))
    for ours, theirs in zip(*leaves, strict=False):
        if isinstance(rate := internals.given_rate(theirs), keras.Variable):
            ours.learning_rate = rate.numpy()
