"""Reads arrays from an `.npz` file or tensorflow-datasets, and checks them against a model."""

import math
import re
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals

Pair = tuple[np.ndarray, Any]
"""Inputs, and their targets or None."""

_SPLITS = {"": "train", "_train": "train", "_val": "validation", "_test": "test"}
_HELD_OUT = 0.1


@dataclass(frozen=True)
class Data:
    train: Pair
    validation: Pair | None = None
    test: Pair | None = None

    def with_validation(self) -> "Data":
        """Sets a random tenth of the training set aside if need be: test data makes no choices."""
        if self.validation is not None:
            return self
        x, y = self.train
        order = np.random.default_rng(0).permutation(len(x))
        held, rest = np.split(order, [math.ceil(_HELD_OUT * len(x))])
        return Data((x[rest], y[rest]), (x[held], y[held]), self.test)


def samples(args: Namespace, model: keras.Model) -> Any:
    """The inputs that the data options name, for `samples=`. None without `--data`."""
    return load(args.data, model, args.scale, labelled=False).train[0] if args.data else None


def load(source: str, model: keras.Model, scale: float | None, labelled: bool) -> Data:
    """The data in the shapes that `model` takes, or an error that names the source."""
    try:
        is_name = re.fullmatch(r"[a-z][a-z0-9_]*(/[\w-]+)?(:[\d.*]+)?", source)
        from_tfds = is_name and not Path(source).is_file()
        splits = _from_tfds(source) if from_tfds else _from_npz(Path(source), labelled)
        return Data(**{k: _fitted(*pair, model, scale, labelled) for k, pair in splits.items()})
    except Exception as error:
        raise ValueError(f"Cannot use '{source}' as data: {error}") from error


def _from_npz(path: Path, labelled: bool) -> dict[str, Pair]:
    if not path.is_file():
        raise ValueError("there is no such file.")
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except Exception as error:
        if "Object arrays" in str(error):
            raise ValueError("it holds pickled objects. Save plain numeric arrays.") from None
        raise ValueError("it is not an .npz file, or is truncated or damaged.") from None
    suffixes = [suffix for suffix in _SPLITS if f"x{suffix}" in arrays]
    known = {f"{part}{suffix}" for suffix in suffixes for part in "xy"}
    complete = set(arrays) == known if labelled else set(arrays) <= known
    if not complete or ("x" in arrays) == ("x_train" in arrays):
        raise ValueError(
            f"it has the keys {sorted(arrays)}. Expected x and y, or x_train and y_train; "
            "x_val, y_val, x_test and y_test are optional."
        )
    return {_SPLITS[s]: (arrays[f"x{s}"], arrays.get(f"y{s}")) for s in suffixes}


def _from_tfds(name: str) -> dict[str, Pair]:
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise ValueError(
            "there is no such file, and a data set's name needs tensorflow-datasets, which the "
            "`examples` extra installs."
        ) from None
    if re.split("[/:]", name)[0] not in tfds.list_builders(with_community_datasets=False):
        raise ValueError("there is no such file, and tensorflow-datasets has no such set.")
    splits = tfds.as_numpy(tfds.load(name, batch_size=-1, as_supervised=True))
    if "train" not in splits:
        raise ValueError("it has no 'train' split.")
    return {key: splits[key] for key in set(_SPLITS.values()) & set(splits)}


def _fitted(x: np.ndarray, y: Any, model: keras.Model, scale: float | None, labelled: bool) -> Pair:
    for name, array in (("inputs", x), ("targets", y))[: 1 + labelled]:
        if array.dtype.kind not in "biuf" or not array.ndim or not len(array):
            raise ValueError(f"its {name} must be numbers, with a row for each example.")
        if not np.isfinite(array).all():
            raise ValueError(f"its {name} hold NaN or infinity.")
    if labelled and len(x) != len(y):
        raise ValueError(f"it has {len(x):,} inputs and {len(y):,} targets.")
    if scale is not None:
        x = x.astype("float32") * np.float32(scale)
    if not hasattr(model, "inputs"):
        return x, y
    if len(model.inputs) > 1 or (labelled and len(model.outputs) > 1):
        raise ValueError("the model has several inputs or outputs, which needs the Python API.")
    spec = model.inputs[0]
    if "float" in spec.dtype:
        x = x.astype("float64" if spec.dtype == "float64" else "float32", copy=False)
    elif x.dtype.kind == "f" and (x % 1).any():
        raise ValueError(f"its inputs have fractions, and the model takes {spec.dtype}.")
    return _shaped(x, tuple(spec.shape[1:])), y


def _shaped(x: np.ndarray, wanted: tuple[Any, ...]) -> np.ndarray:
    """Flattens examples, or adds or drops axes of size 1. Any other reshaping would scramble."""
    given = x.shape[1:]
    if len(given) == len(wanted) and all(
        w in (None, g) for g, w in zip(given, wanted, strict=True)
    ):
        return x
    if wanted == (math.prod(given),) or [n for n in given if n != 1] == [
        n for n in wanted if n != 1
    ]:
        return x.reshape(len(x), *wanted)
    raise ValueError(f"its examples have shape {given}, and the model takes {wanted}.")


def require_targets_fit(source: str, data: Data, model: keras.Model) -> None:
    """Refuses targets that the loss would fail on, or worse, broadcast."""
    name = internals.builtin_loss_name(model.loss)
    if name in (None, "ctc", "circle"):  # Their targets can have any shape.
        return
    ignored = internals.loss_settings(model.loss).get("ignore_class")
    for x, y in filter(None, (data.train, data.validation, data.test)):
        output = tuple(model(x[:1]).shape[1:])
        if name == "sparse_categorical_crossentropy":
            labels = y[y != ignored]
            if labels.size and not 0 <= labels.min() <= labels.max() < output[-1]:
                raise ValueError(
                    f"Cannot use '{source}' as data: its labels run from {labels.min()} to "
                    f"{labels.max()}, and the model's classes from 0 to {output[-1] - 1}."
                )
            output = output[:-1]
        if [n for n in y.shape[1:] if n != 1] != [n for n in output if n != 1]:
            raise ValueError(
                f"Cannot use '{source}' as data: each target has shape {y.shape[1:]}, and the "
                f"model's loss, {name}, takes {output}."
            )
