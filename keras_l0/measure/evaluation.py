"""Evaluates a compiled model, and knows which way its metric points."""

import math
from collections.abc import Iterator
from typing import Any

import keras

_HIGHER_IS_BETTER = (
    "acc",
    "auc",
    "precision",
    "recall",
    "score",
    "iou",
    "similarity",
    "correlation",
)
_LOWER_IS_BETTER = ("loss", "err", "mse", "mae", "mape", "msle", "entropy", "divergence", "hinge")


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


def main_metric(model: keras.Model, data: dict[str, Any]) -> tuple[str, int, float]:
    """The name, direction (1 if higher is better) and value of the first metric, or the loss."""
    results = model.evaluate(**data, return_dict=True, verbose=0)
    metrics, name = _metrics(model), main_name(model, results)
    value = float(keras.ops.mean(results[name]))
    words = f"{name} {type(metrics.get(name)).__name__}".lower()
    direction = getattr(metrics.get(name), "_direction", None)
    if direction == "up" or (direction is None and any(x in words for x in _HIGHER_IS_BETTER)):
        return name, 1, value
    if direction == "down" or any(word in words for word in _LOWER_IS_BETTER):
        return name, -1, value
    raise ValueError(
        f"Cannot tell whether a higher {name!r} is better. List a built-in metric first in "
        "`compile`, or put 'score' or 'error' in this one's name."
    )
