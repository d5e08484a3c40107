"""The limits that a model was cut to, as plain data that it carries into its `.keras` file.

They are an asset of the file, and no part of its config, so Keras opens it without this package.
"""

import json
from pathlib import Path
from typing import Any

import keras

from keras_l0.model import internals

_ATTRIBUTE = "keras_l0_limits"
ASSET = f"{_ATTRIBUTE}/limits.json"


class _Carried(internals.Saveable):
    def __init__(self, limits: dict[str, Any]) -> None:
        self.text = json.dumps(limits)

    def _obj_type(self) -> str:
        return "Loss"  # Keras takes only its own kinds, and saves nothing of this one.

    def save_assets(self, folder: str) -> None:
        Path(folder, Path(ASSET).name).write_text(self.text)

    def __reduce__(self) -> Any:
        return type(self), (json.loads(self.text),)


def attach(model: keras.Model, limits: dict[str, Any] | None) -> None:
    """Copies of the model have them too. None takes them off."""
    vars(model).pop(_ATTRIBUTE, None)
    if limits is not None:
        vars(model)[_ATTRIBUTE] = _Carried(limits)


def of(model: keras.Model) -> dict[str, Any] | None:
    carried = vars(model).get(_ATTRIBUTE)
    return None if carried is None else dict(json.loads(carried.text))
