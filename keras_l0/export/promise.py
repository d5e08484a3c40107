"""The limits that a model was cut to, which it carries so that export can hold to them."""

from dataclasses import asdict, dataclass
from typing import Any

import keras

from keras_l0.export.form import Form
from keras_l0.model import limits


@dataclass(frozen=True)
class Promise:
    """A budget's limits on one form of file, and the core that they were measured on."""

    bytes: int | None = None
    ram: int | None = None
    instructions: int | None = None
    cpu: str | None = None


def _key(form: Form) -> list[Any]:
    return [form.target.name, form.quantize, form.has_sparse_kernels]


def make(model: keras.Model, form: Form, promise: Promise) -> None:
    """Copies of the model have it too, and so does its `.keras` file."""
    limits.attach(model, {"form": _key(form), "limits": asdict(promise)})


def of(model: keras.Model, form: Form) -> Promise:
    """It has no limits if the model was not cut for this form."""
    found = limits.of(model)
    return Promise(**found["limits"]) if found and found["form"] == _key(form) else Promise()
