"""The limit in bytes that a model was cut to, which it carries so that export can hold to it."""

from dataclasses import dataclass

import keras

from keras_l0.export.form import Form

_ATTRIBUTE = "_keras_l0_promise"


@dataclass(frozen=True)
class _Promise:
    form: tuple[str, str | None, bool]
    limit: int


def _key(form: Form) -> tuple[str, str | None, bool]:
    return form.target.name, form.quantize, form.has_sparse_kernels


def make(model: keras.Model, form: Form, limit: int) -> None:
    """Copies of the model have it too. A saved file does not."""
    setattr(model, _ATTRIBUTE, _Promise(_key(form), limit))


def limit_of(model: keras.Model, form: Form) -> int | None:
    found = getattr(model, _ATTRIBUTE, None)
    return found.limit if found is not None and found.form == _key(form) else None
