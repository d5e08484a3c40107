"""Numbers the classes, and gives targets the form that a model's loss takes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils import memory
from keras_l0._utils.tables import printable
from keras_l0.cli.data.inputs import require_numbers, without_ones
from keras_l0.model import internals

_ANY_SHAPE = (None, "ctc", "circle")
_OF_CLASSES = ("crossentropy", "cross_entropy", "hinge", "kl_divergence")


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(printable(repr(name[:30])) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def ordered(names: Collection[str], given: list[str] | None) -> list[str]:
    """The classes by number: as `--classes` lists them, or sorted, as Keras and sklearn do."""
    if given:
        if len(set(given)) < len(given):
            raise ValueError("--classes names a class twice.")
        if strays := sorted(set(names) - set(given)):
            raise ValueError(f"it has classes that --classes does not list: {listed(strays)}.")
        return given
    result = sorted(names)
    if all(map(str.isdecimal, result)) and result != sorted(result, key=int):
        raise ValueError(
            f"its classes sort as text ({listed(result, 4)}) in another order than as numbers. "
            "List them in the model's order with --classes."
        )
    return result


@dataclass(frozen=True)
class LossInput:
    """What a loss takes. Its name is None if it is the user's own."""

    loss: str | None
    output: tuple[int, ...]
    ignored: int | None

    @classmethod
    def of(cls, model: keras.Model, x: np.ndarray) -> "LossInput":
        loss, *others = keras.tree.flatten(model.loss)
        name = None if others else internals.builtin_loss_name(loss)
        output = tuple(keras.tree.flatten(model(x))[0].shape[1:])
        return cls(name, output, internals.loss_settings(loss).get("ignore_class"))

    @property
    def width(self) -> int:
        return self.output[-1] if self.output else 1

    def require_classes(self, classes: list[str]) -> None:
        """With a class missing, those after it would get the wrong numbers."""
        if self.loss not in _ANY_SHAPE and len(classes) != max(self.width, 2):
            raise ValueError(
                f"it has {len(classes):,} classes ({listed(classes, 6)}), and the model has "
                f"{max(self.width, 2):,}. If some are absent, list them all with --classes."
            )

    def convert(self, y: np.ndarray, are_classes: bool) -> np.ndarray:
        """Refuses targets that the loss would fail on, or worse, broadcast."""
        require_numbers(y, "targets")
        if self.loss in _ANY_SHAPE:
            return y
        name, given = str(self.loss), without_ones(y.shape[1:])
        full, each = without_ones(self.output), without_ones(self.output[:-1])
        wanted = self.output[:-1] if name.startswith("sparse") else self.output
        if name.startswith("sparse"):
            y = self._numbers(y) if given == full != each else y
            self._require_labels(y[y != self.ignored], self.width)
        elif are_classes or any(word in name for word in _OF_CLASSES):
            if given == each != full:
                y = self._one_hot(y)
            elif self.width == 1 and given == [*each, 2]:
                y = self._numbers(y)
            elif "crossentropy" in name and given == full and not 0 <= y.min() <= y.max() <= 1:
                raise ValueError(
                    f"its targets run from {y.min():g} to {y.max():g}, and the model's loss, "
                    f"{name}, takes 0 to 1."
                )
        if without_ones(y.shape[1:]) != without_ones(wanted):
            raise ValueError(
                f"each target has shape {y.shape[1:]}, and the model's loss, {name}, takes "
                f"{wanted}."
            )
        return y.reshape(len(y), *wanted).astype("float32" if y.dtype == bool else y.dtype)

    def _numbers(self, y: np.ndarray) -> np.ndarray:
        axis = max(i for i, size in enumerate(y.shape) if size != 1 or not i)
        if not (((y == 0) | (y == 1)).all() and (y.sum(axis) == 1).all()):
            raise ValueError(
                f"its targets have shape {y.shape[1:]} but are not one-hot, and the model's "
                f"loss, {self.loss}, takes one label for each."
            )
        return y.argmax(axis)

    def _one_hot(self, y: np.ndarray) -> np.ndarray:
        self._require_labels(y, self.width)
        memory.require_room(4 * y.size * self.width, "one-hot targets", copies=2)
        return (y[..., None] == np.arange(self.width)).astype("float32")

    @staticmethod
    def _require_labels(labels: Any, count: int) -> None:
        if labels.dtype.kind == "f" and (labels % 1).any():
            raise ValueError("its labels have fractions, and the model's loss takes classes.")
        if labels.size and not 0 <= labels.min() <= labels.max() < count:
            raise ValueError(
                f"its labels run from {labels.min():g} to {labels.max():g}, and the model's "
                f"classes from 0 to {count - 1}."
            )
