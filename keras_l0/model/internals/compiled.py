"""What `compile` gives a model: its losses, metrics and step functions."""

import inspect
from typing import Any

import keras
import wrapt


def view(model: Any, cls: type | None = None) -> Any:
    """Another object, of a subclass if `cls` is one, whose attributes are `model`'s own."""
    result: Any = object.__new__(cls or type(model))
    object.__setattr__(result, "__dict__", vars(model))
    return result


def remake_step(model: Any, kind: str) -> None:
    """Gives the model a `"train"` or `"test"` function that is traced anew on its first call."""
    # JAX would find its old trace under an equal bound method, so it gets those of a view.
    owner = view(model) if keras.backend.backend() == "jax" else model
    getattr(owner, f"make_{kind}_function")(force=True)


def has_seen_an_epoch(checkpoint: Any) -> bool:
    """Whether a `ModelCheckpoint` was in an earlier `fit`. Ask before the first epoch begins."""
    return getattr(checkpoint, "_current_epoch", None) is not None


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


def loss_settings(loss: Any) -> dict[str, Any]:
    """A loss's arguments, such as `from_logits`. Its config would serialize a custom function."""
    return dict(loss._fn_kwargs) if isinstance(loss, keras.losses.MeanSquaredError.__base__) else {}


def compile_arguments(model: Any) -> dict[str, Any]:
    """The live objects that `compile` was given; the public config would need them registered."""
    return dict(model._compile_config.config)


def empty_metric(metric: Any) -> tuple[Any, dict[str, Any]]:
    """A new metric of the same class that tracks nothing yet, and the attributes that it lacks."""
    new = object.__new__(type(metric))
    keras.Metric.__init__(new, metric._dtype_policy, metric.name)
    return new, {name: value for name, value in vars(metric).items() if name not in vars(new)}
