"""The limits that export holds a file to: those that it is given, or that the model was cut to."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import keras

from keras_l0.costs import Costs, Limits
from keras_l0.errors import ExportError
from keras_l0.export.budget import Budget
from keras_l0.measure.reports import report
from keras_l0.model import limits

if TYPE_CHECKING:
    from keras_l0.export.form import Form


def _key(form: "Form") -> list[Any]:
    return [form.target.name, form.quantize, form.has_sparse_kernels]


def attach(model: keras.Model, budget: Budget) -> keras.Model:
    """The same model, which export now holds to the budget, as it does its copies and its file."""
    if budget.limits.resources:
        limits.attach(model, {"form": _key(budget.form), "limits": asdict(budget.limits)})
    return model


def of(model: Any, form: "Form", budget: Budget | None) -> Limits:
    """Those of `budget`, or else the model's own if it was cut for this form.

    Raises:
        ExportError: If the model is over the budget's FLOPs, which no export changes.
    """
    if budget is not None:
        _require_flops(model, budget.flops)
        return budget.limits
    found = _attached(model)
    return Limits(**found["limits"]) if found and found["form"] == _key(form) else Limits()


def c_quantize(model: Any, budget: Budget | None) -> str | None:
    """The `quantize` of the budget that applies, if that is one for C."""
    if budget is not None:
        return budget.quantize if budget.target == "c" else None
    found = _attached(model)
    return found["form"][1] if found and found["form"][0] == "c" else None


def _attached(model: Any) -> dict[str, Any] | None:
    return limits.of(model) if isinstance(model, keras.Model) else None


def notes(model: Any, form: "Form", budget: Budget | None) -> list[str]:
    """A note, if the model was cut to a budget that does not apply to this form."""
    if budget is not None or (found := _attached(model)) is None or found["form"] == _key(form):
        return []
    target, quantize, _ = found["form"]
    return [
        f"The model was cut to a budget with target={target!r} and quantize={quantize!r}. This "
        "file is of another form, so it is not held to that."
    ]


def refusal(held: Limits, costs: Costs) -> ExportError:
    excess = " ".join(
        f"The result takes {name}={costs[name]:,}, and its budget is {name}={held[name]:,}."
        for name in held.exceeded_by(costs)
    )
    return ExportError(
        f"{excess} Nothing was written. Cut the model to the budget with `compress` or `prune`, on "
        "these samples, or export it with a larger `budget`."
    )


def _require_flops(model: Any, most: int | None) -> None:
    if most is None:
        return
    if not isinstance(model, keras.Model) or (flops := report(model).flops) is None:
        raise ValueError("`flops` is counted on the graph of a Keras model. Leave that limit out.")
    if flops > most:
        raise ExportError(
            f"The model takes flops={flops:,}, and its budget is flops={most:,}. Nothing "
            "was written. Narrow it with `compress` or `prune_neurons`."
        )
