"""The l2 + approximate-l0 penalty.

This module is imported the moment Keras is, to register its classes, so it imports nothing from
the package that imports more of it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import keras
from keras import ops

from keras_l0._utils.fusing import fused

PACKAGE = "keras_l0"
Regularizer = Callable[[Any], Any]

_L0_FACTOR: ContextVar[Callable[[], Any] | None] = ContextVar("l0_factor", default=None)


@contextmanager
def l0_scaled(factor: Callable[[], Any] | None) -> Iterator[None]:
    """Multiplies every `L0L2`'s l0 term by `factor()`, as fine-tuning does to turn it off."""
    token = _L0_FACTOR.set(factor)
    try:
        yield
    finally:
        _L0_FACTOR.reset(token)


def _widened(weights: Any) -> Any:
    weights = ops.convert_to_tensor(weights)
    is_double = keras.backend.standardize_dtype(weights.dtype) == "float64"
    return weights if is_double else ops.cast(weights, "float32")


def as_loss(value: Any) -> Any:
    """In the type that Keras sums losses in, but never narrower than float32."""
    return ops.cast(value, "float64" if keras.config.floatx() == "float64" else "float32")


def value_and_gradient(weights: Any, l0: Any, l2: Any, beta: Any) -> tuple[Any, Any]:
    decay = ops.exp(-beta * ops.abs(weights))
    value = ops.sum(l2 * ops.square(weights) + l0 * (1 - decay))
    return value, (2 * l2) * weights + (l0 * beta) * (ops.sign(weights) * decay)


def penalty(weights: Any, l0: Any, l2: float, beta: float) -> Any:
    """`l2 * sum(w^2) + l0 * sum(1 - exp(-beta * |w|))`, summed in at least float32.

    The gradient is written out: it shares the exponential, and is 0 at 0 on every back end.
    """

    @ops.custom_gradient
    def with_gradient(w: Any, l0: Any) -> Any:
        value, gradient = fused(value_and_gradient, w, l0, l2, beta)

        def backward(*args: Any, upstream: Any = None) -> Any:  # Only PyTorch names `upstream`.
            return (args[0] if upstream is None else upstream) * gradient, ops.zeros_like(l0)

        return value, backward

    weights = _widened(weights)
    return as_loss(with_gradient(weights, ops.convert_to_tensor(l0, weights.dtype)))


def _number(name: str, value: Any, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number. Received: {name}={value!r}.")
    if not math.isfinite(value) or value < least:
        raise ValueError(f"`{name}` must be finite and at least {least}. Received: {name}={value}.")
    return float(value)


@keras.saving.register_keras_serializable(PACKAGE)
class L0L2(keras.regularizers.Regularizer):
    """Adds `l2 * sum(w^2) + l0 * sum(1 - exp(-beta * |w|))` to the loss.

    The l0 term pulls hardest on small weights and hardly touches large ones, which makes a
    network prunable. The l2 term handles overfitting.

    Args:
        l0: The cost of one weight far from zero.
        l2: The strength of the l2 term.
        beta: At least 1. Weights well above `1 / beta` feel little of the l0 term.

    >>> round(float(L0L2(l0=1.0, l2=0.5, beta=100.0)(np.array([0.0, 2.0, -2.0]))), 3)
    6.0
    """

    def __init__(self, l0: float = 1e-5, l2: float = 1e-5, beta: float = 5.0) -> None:
        self.l0 = _number("l0", l0, 0)
        self.l2 = _number("l2", l2, 0)
        self.beta = _number("beta", beta, 1)

    def __call__(self, x: Any) -> Any:
        factor = _L0_FACTOR.get()
        return penalty(x, self.l0 * factor() if factor else self.l0, self.l2, self.beta)

    def get_config(self) -> dict[str, Any]:
        return {"l0": self.l0, "l2": self.l2, "beta": self.beta}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self.get_config().items())
        return f"{type(self).__name__}({arguments})"


@keras.saving.register_keras_serializable(PACKAGE)
class L0(L0L2):
    """Adds `l0 * sum(1 - exp(-beta * |w|))` to the loss: `L0L2` without its l2 term."""

    def __init__(self, l0: float = 1e-5, beta: float = 5.0) -> None:
        super().__init__(l0=l0, l2=0.0, beta=beta)

    def get_config(self) -> dict[str, Any]:
        return {"l0": self.l0, "beta": self.beta}


@keras.saving.register_keras_serializable(PACKAGE)
class Attached(keras.regularizers.Regularizer):
    """What `regularize` leaves on a kernel: its penalty, beside the layer's `own` regularizer.

    The scales below are worked out for each kernel, of n entries, because an attention layer saves
    one regularizer for four.

    Args:
        mean_size: Scales the whole penalty by `mean_size / n`. Files from release 0.1.0 have it.
        largest_size: Scales an `L0L2`'s l0 term, or all of another penalty, by
            `sqrt(n / largest_size)`.
        price: Scales the same by this.
    """

    def __init__(
        self,
        added: Regularizer,
        own: Regularizer | None = None,
        mean_size: float | None = None,
        largest_size: int | None = None,
        price: float | None = None,
    ) -> None:
        self.added = added
        self.own = own
        self.mean_size = mean_size
        self.largest_size = largest_size
        self.price = price

    def __call__(self, x: Any) -> Any:
        total = self._normalized(x)
        if self.mean_size is not None:
            total = total * (self.mean_size / math.prod(x.shape))
        return total if self.own is None else ops.add(total, self.own(x))

    def _normalized(self, x: Any) -> Any:
        if self.largest_size is None and self.price is None:
            return self.added(x)
        scale, factor = 1.0 if self.price is None else self.price, _L0_FACTOR.get()
        if self.largest_size is not None:
            scale *= math.sqrt(math.prod(x.shape) / self.largest_size)
        if not isinstance(self.added, L0L2):
            return scale * self.added(x)
        with l0_scaled(lambda: scale * factor() if factor else scale):
            return self.added(x)

    def get_config(self) -> dict[str, Any]:
        return {
            "added": keras.saving.serialize_keras_object(self.added),
            "own": keras.saving.serialize_keras_object(self.own),
            "mean_size": self.mean_size,
            "largest_size": self.largest_size,
        } | ({} if self.price is None else {"price": self.price})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Attached":
        added, own = (keras.saving.deserialize_keras_object(config[k]) for k in ("added", "own"))
        return cls(added, own, config["mean_size"], config.get("largest_size"), config.get("price"))


def users_own(regularizer: Any) -> Any:
    """What is left of a regularizer without this package's part."""
    if isinstance(regularizer, Attached):
        return regularizer.own
    return None if isinstance(regularizer, L0L2) else regularizer
