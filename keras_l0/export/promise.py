"""The limits that a model was cut to, which it carries so that export can hold to them."""

from dataclasses import dataclass

import keras

from keras_l0.export.form import Form

_ATTRIBUTE = "_keras_l0_promise"


@dataclass(frozen=True)
class Promise:
    """A budget's limits on one form of file, and the core that they were measured on."""

    bytes: int | None = None
    ram: int | None = None
    instructions: int | None = None
    cpu: str | None = None


@dataclass(frozen=True)
class _Made:
    form: tuple[str, str | None, bool]
    promise: Promise


def _key(form: Form) -> tuple[str, str | None, bool]:
    return form.target.name, form.quantize, form.has_sparse_kernels


def make(model: keras.Model, form: Form, promise: Promise) -> None:
    """Copies of the model have it too. A saved file does not."""
    setattr(model, _ATTRIBUTE, _Made(_key(form), promise))


def of(model: keras.Model, form: Form) -> Promise:
    """It has no limits if the model was not cut for this form."""
    found = getattr(model, _ATTRIBUTE, None)
    return found.promise if found is not None and found.form == _key(form) else Promise()
