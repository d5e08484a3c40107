"""What the opening of one file knows: the user's own objects, and what it has met so far."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import keras

from keras_l0.loading.errors import Refusal
from keras_l0.model import internals


@dataclass
class Scope:
    """What the rebuilding of one file needs to know, and what it learns on the way."""

    safe_mode: bool
    shared: dict[Any, Any] = field(default_factory=dict)
    """Layers that several nested models use, by the number that the file gives them."""
    output_names: list[str] = field(default_factory=list)
    adds_loss: bool = False
    is_keras_2: bool = False

    def custom(self, *names: Any) -> Any:
        """The user's object under one of these names, with or without its package; or None."""
        for name in (name for name in names if isinstance(name, str)):
            for key in (name, name.rpartition(">")[2], f"Custom>{name}"):
                if (found := keras.saving.get_registered_object(key)) is None:
                    continue
                if inspect.isclass(found) and internals.is_keras_2_class(found):
                    raise Refusal(
                        f"the custom object {key!r} derives from tf_keras. Derive it from the "
                        "same class in `keras`."
                    )
                return found
        return None

    def __contains__(self, name: object) -> bool:
        return self.custom(name) is not None
