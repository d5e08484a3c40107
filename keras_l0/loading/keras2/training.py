"""Compiles a rebuilt model with the loss, metrics and optimizer that its file records."""

import inspect
from collections.abc import Callable
from typing import Any

import keras

from keras_l0.loading.errors import Refusal, unknown
from keras_l0.loading.keras2 import objects
from keras_l0.loading.scope import Scope

_LOSS_NAMES = {"logcosh": "log_cosh", "huber_loss": "huber"}
_LOSS_NAMES["kullback_leibler_divergence"] = "kl_divergence"
_CHOSEN_BY_KERAS = ("accuracy", "acc")


def compile_from(model: keras.Model, settings: dict[str, Any], scope: Scope) -> None:
    settings = objects.decode(settings)
    if scope.adds_loss:
        raise Refusal("it has a loss from `add_loss`, which a Keras 3 graph cannot hold.")
    if not settings.get("loss") and not settings.get("optimizer_config"):
        return
    names = scope.output_names or list(getattr(model, "output_names", None) or [""])
    structure = model.output if hasattr(model, "output_names") else None

    def nested(values: list[Any]) -> Any:
        if isinstance(structure, dict) and len(structure) == len(values):
            pairs = zip(sorted(structure), values, strict=True)
            return {key: value for key, value in pairs if value not in (None, [])}
        return values[0] if len(values) == 1 else values

    def each(value: Any, make: Callable[[Any, str], Any], is_own_list: bool) -> Any:
        """What Keras 2 gave each output, from one value, a list or a dictionary."""
        if isinstance(value, dict) and "class_name" not in value:
            by_key = isinstance(structure, dict) and set(value) <= set(structure)
            keys = sorted(structure or ()) if by_key else names
            if strays := set(value) - set(keys):
                raise Refusal(f"its settings name an output {min(strays)!r} that it lacks.")
            value = [value.get(key) for key in keys]
        elif not is_own_list:
            value = [value] * len(names)
        return nested([make(item, name) for item, name in zip(value, names, strict=True)])

    def metrics(value: Any, output: str) -> list[Any]:
        prefix = f"{output}_" if len(names) > 1 else ""
        return [_metric(entry, prefix, scope) for entry in _entries(value)]

    loss, factors = settings.get("loss"), settings.get("loss_weights")
    arguments = {"loss": each(loss, lambda x, _: _loss(x, scope), isinstance(loss, list | tuple))}
    if factors:
        is_list = isinstance(factors, list | tuple)
        arguments["loss_weights"] = each(factors, lambda x, _: 1.0 if x is None else x, is_list)
    for key in ("metrics", "weighted_metrics"):
        if _entries(value := settings.get(key)):
            is_list = isinstance(value, list | tuple) and len(value) == len(names)
            # Keras 2 gave a flat list to every output. Keras 3 has one entry for each.
            is_list = is_list and (not scope.output_names or any(map(_is_list, value)))
            arguments[key] = each(value, metrics, is_list)
    optimizer = settings.get("optimizer_config") or settings["optimizer"]
    model.compile(_optimizer(optimizer, scope), **arguments)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _entries(value: Any) -> list[Any]:
    if _is_list(value):
        return [entry for item in value for entry in _entries(item)]
    return [] if value is None else [value]


def _loss_function(name: str, scope: Scope) -> Any:
    return objects.instance(
        name if name in scope else _LOSS_NAMES.get(name, name), keras.losses, scope
    )


def _loss(entry: Any, scope: Scope) -> Any:
    if not isinstance(entry, dict):
        function = entry and _loss_function(entry, scope)
        return function if entry in scope else _LOSS_NAMES.get(entry, entry)
    config = dict(entry["config"])
    if config.get("reduction") == "auto":
        config["reduction"] = "sum_over_batch_size"
    if entry["class_name"] == "LossFunctionWrapper":
        return _loss_function(config["fn"], scope)
    return objects.instance(entry | {"config": config}, keras.losses, scope, inert=["fn"])


def _metric(entry: Any, prefix: str, scope: Scope) -> Any:
    if isinstance(entry, str):
        if entry in _CHOSEN_BY_KERAS:
            return entry
        if entry not in scope:
            objects.instance(entry, keras.metrics, scope)  # Fails now, and not in `fit`.
        return scope.custom(entry) or entry
    config = dict(entry["config"])
    if "name" in config:  # Keras 3 puts the output's name in front again.
        config["name"] = config["name"].removeprefix(prefix)
    if entry["class_name"] != "MeanMetricWrapper":
        return objects.instance(entry | {"config": config}, keras.metrics, scope, inert=["fn"])
    name = config.pop("fn")
    cls = getattr(keras.metrics, name.title().replace("_", ""), None)
    if name not in scope and inspect.isclass(cls):
        return cls(**config)
    function = scope.custom(name) or _loss_function(name, scope)
    return keras.metrics.MeanMetricWrapper(function, **config)


def _optimizer(entry: Any, scope: Scope) -> Any:
    if isinstance(entry, str):
        return keras.optimizers.get(entry)
    name, config = entry["class_name"].removeprefix("Custom>"), dict(entry["config"])
    if "LossScaleOptimizer" in name:  # `compile` adds the scaling where it is needed.
        return _optimizer(config.get("inner_optimizer") or config["optimizer"], scope)
    rate = config.pop("lr", config.get("learning_rate"))
    schedules = keras.optimizers.schedules
    if isinstance(rate, dict):
        rate = objects.instance(rate, schedules, scope)
    elif isinstance(rate, str):
        raise unknown(rate)
    decay = config.pop("decay", 0)
    if decay and name != "Nadam" and not callable(rate):  # Nadam's was that of its momentum.
        rate = schedules.InverseTimeDecay(rate, decay_steps=1, decay_rate=decay)
    config = {key: x for key, x in config.items() if x is not None} | {"learning_rate": rate}
    config.pop("is_legacy_optimizer", None)
    config.pop("jit_compile", None)
    inert = ["schedule_decay"]
    return objects.instance(
        entry | {"class_name": name, "config": config}, keras.optimizers, scope, inert
    )
