"""The limits that export holds a file to: those that it is given, or that the model was cut to."""

from dataclasses import asdict
from typing import Any, Protocol, runtime_checkable

import keras

from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.export.form import Form
from keras_l0.measure.reports import report
from keras_l0.model import limits

WAY_OUT = (
    "Nothing was written. Cut the model to the budget with `compress` or `prune`, on these "
    "samples, or export it with a larger `budget`."
)


@runtime_checkable
class Budget(Protocol):
    """What export reads of a `keras_l0.Budget`, which is built on export."""

    @property
    def flops(self) -> int | None: ...
    @property
    def cpu(self) -> str | None: ...
    @property
    def limits(self) -> dict[str, int]: ...
    @property
    def form(self) -> Form: ...


def excess(held: Limits, **costs: int | None) -> str:
    return " ".join(
        f"The result takes {name}={cost:,}, and its budget is {name}={limit:,}."
        for name, cost in costs.items()
        if cost and (limit := held[name]) and cost > limit
    )


def _key(form: Form) -> list[Any]:
    return [form.target.name, form.quantize, form.has_sparse_kernels]


def make(model: keras.Model, form: Form, promise: Limits) -> None:
    """Copies of the model have it too, and so does its `.keras` file."""
    limits.attach(model, {"form": _key(form), "limits": asdict(promise)})


def check(budget: Any) -> None:
    if budget is not None and not isinstance(budget, Budget):
        raise TypeError(
            "`budget` must be a `keras_l0.Budget`, such as `Budget(bytes=20_000)`. "
            f"Received: budget={budget!r}."
        )


def of(model: Any, form: Form, budget: Budget | None) -> Limits:
    """Those of `budget`, or else the model's own if it was cut for this form."""
    if budget is not None:
        return Limits(**budget.limits, cpu=budget.cpu)
    found = limits.of(model) if isinstance(model, keras.Model) else None
    return Limits(**found["limits"]) if found and found["form"] == _key(form) else Limits()


def if_for_another(model: keras.Model, form: Form) -> list[str]:
    """A note, if the model was cut to a budget that does not apply to this form."""
    if (found := limits.of(model)) is None or found["form"] == _key(form):
        return []
    target, quantize, _ = found["form"]
    return [
        f"The model was cut to a budget with target={target!r} and quantize={quantize!r}. This "
        "file is of another form, so it is not held to that."
    ]


def require_flops(model: Any, budget: Budget | None) -> None:
    if budget is None or budget.flops is None:
        return
    if not isinstance(model, keras.Model) or (flops := report(model).flops) is None:
        raise ValueError("`flops` is counted on the graph of a Keras model. Leave that limit out.")
    if flops > budget.flops:
        raise ExportError(
            f"The model takes flops={flops:,}, and its budget is flops={budget.flops:,}. Nothing "
            "was written. Narrow it with `compress` or `prune_neurons`."
        )
