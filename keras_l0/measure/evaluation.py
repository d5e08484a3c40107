"""Evaluates a compiled model, and knows which way its metric points."""

import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.model import copying, internals, weights

_NOISE = (0.3, 1.0, 3.0)
"""The noise that shows which way a metric goes, as shares of each kernel's spread."""


def require_compiled(model: keras.Model) -> None:
    if not getattr(model, "compiled", False):
        raise ValueError(
            f"Model {model.name!r} is not compiled. Call `model.compile(optimizer, loss, "
            "metrics=[...])` first."
        )


def require_repeatable(*data: Any) -> None:
    if any(isinstance(part, Iterator) for part in data):
        raise TypeError(
            "This reads its data several times, and a generator would run out. Pass arrays, a "
            "`tf.data.Dataset` or a `PyDataset`."
        )


def validation_arguments(fit_args: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments of `evaluate` for the validation data of a `fit` call, if it has any."""
    data = fit_args.get("validation_data")
    if data is None and fit_args.get("validation_split"):
        data = (fit_args["x"], fit_args["y"], fit_args.get("sample_weight"))
        start = math.floor(len(keras.tree.flatten(data)[0]) * (1 - fit_args["validation_split"]))
        data = keras.tree.map_structure(lambda part: None if part is None else part[start:], data)
    if data is None:
        return None
    x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
    return {
        "x": x,
        "y": y,
        "sample_weight": sample_weight,
        "batch_size": fit_args.get("validation_batch_size") or fit_args.get("batch_size"),
        "steps": fit_args.get("validation_steps"),
    }


def _metrics(model: keras.Model) -> dict[str, Any]:
    return {x.name: x for group in model.metrics for x in getattr(group, "metrics", [group])}


def main_name(model: keras.Model, results: dict[str, Any]) -> str:
    """The first compiled metric among the results of `evaluate`, which come sorted by name."""
    return next((x for x in _metrics(model) if x in results and not x.endswith("loss")), "loss")


@internals.untuned_feeding()
def results(model: keras.Model, data: dict[str, Any]) -> dict[str, float]:
    """The loss and the metrics on these arguments of `evaluate`."""
    found = model.evaluate(**data, return_dict=True, verbose=0)
    return {name: float(keras.ops.mean(value)) for name, value in found.items()}


def monitored_name(model: keras.Model, found: dict[str, float], monitor: str | None) -> str:
    """The metric that `monitor` names, with or without `val_`; by default the main one."""
    if monitor is None:
        return main_name(model, found)
    for name in (monitor, str(monitor).removeprefix("val_")):
        if name in found:
            return name
    raise ValueError(f"`monitor` must be one of {list(found)}. Received: monitor={monitor!r}.")


def stated_direction(model: keras.Model, name: str, mode: str) -> int | None:
    """1 if higher is better and -1 if lower, by `mode` or by Keras; None if neither says."""
    if mode != "auto":
        return 1 if mode == "max" else -1
    return -1 if name == "loss" else internals.metric_direction(_metrics(model).get(name))


def measured_direction(model: keras.Model, name: str, data: dict[str, Any]) -> int:
    """Which way is better, seen from how the metric moves when noise raises a model's loss."""
    copy, random = copying.trainable_copy(model), np.random.default_rng(0)
    for weight in copy.weights:
        weight.regularizer = None
    intact, kernels = results(copy, data), weights.find_kernels(copy)[0]
    values, drops = [weights.read(kernel.variable) for kernel in kernels], []
    for share in _NOISE:
        for kernel, value in zip(kernels, values, strict=True):
            kernel.variable.assign(value + random.normal(0, share * value.std(), value.shape))
        damaged = results(copy, data)
        if damaged.get("loss", 0) > 1.1 * intact.get("loss", 0):
            drops.append(np.nan_to_num(intact[name] - damaged[name]))
    if not abs(sum(drops)) > 0.5 * sum(map(abs, drops)):
        raise ValueError(
            f"Cannot tell whether a higher {name!r} is better: it does not follow the loss. Pass "
            "mode='max' if it is, or mode='min'."
        )
    return 1 if sum(drops) > 0 else -1
