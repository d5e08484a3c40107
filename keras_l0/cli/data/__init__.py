"""`--data`: examples from a file, a folder or tensorflow-datasets, fitted to a model."""

import functools
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_l0.cli.data import archives, catalogue, images, inputs, labels, tables
from keras_l0.cli.data.splits import Contents, InputsAndTargets, Split

_TABLES = (".csv", ".tsv", ".txt")
_HELD_OUT = 0.1


@dataclass(frozen=True)
class Data:
    """A source's sets. `classes` names the labels of one that has names for them."""

    source: str
    classes: list[str] | None
    train: Split
    validation: Split | None = None
    test: Split | None = None

    def held_out(self) -> tuple[str, Split]:
        """The set that says most about unseen examples, with its name."""
        options = (("test", self.test), ("validation", self.validation), ("training", self.train))
        return next((name, split) for name, split in options if split is not None)

    def with_validation(self) -> "Data":
        """Sets a random tenth of the training set aside if need be: test data makes no choices."""
        if self.validation is not None:
            return self
        with _named(self.source):
            if len(self.train) < 2:
                raise ValueError("it has one example, so none can be held out.")
        train, validation = self.train.divided(_HELD_OUT)
        return Data(self.source, self.classes, train, validation, self.test)

    def for_loss(self, model: keras.Model) -> "Data":
        """The same with the targets in the form that the model's loss takes."""
        with _named(self.source):
            wanted = labels.LossInput.of(model, self.train.first(1)[0])
            if self.classes is not None:
                wanted.require_classes(self.classes)
        return self.mapped(lambda x, y: (x, wanted.convert(y, self.classes is not None)))

    def mapped(self, function: Callable[[Any, Any], InputsAndTargets]) -> "Data":
        named = _named(self.source)(function)
        validation, test = (x.mapped(named) if x else None for x in (self.validation, self.test))
        return Data(self.source, self.classes, self.train.mapped(named), validation, test)


def samples(args: Namespace, model: keras.Model) -> Any:
    """The inputs that the data options name, for `samples=`. None without `--data`."""
    if args.data:
        return load(args, model, labelled=False).train.inputs()
    for name in ("scale", "offset", "label", "columns", "classes"):
        if getattr(args, name) is not None:
            raise ValueError(f"--{name} says how to read --data. Pass that too, or neither.")
    return None


def load(args: Namespace, model: keras.Model, labelled: bool = True) -> Data:
    """The data that the options name, with the inputs as `model` takes them."""
    with _named(args.data):
        spec = inputs.spec_of(model, labelled)
        found = _read(args, spec, labelled)
    splits = {name: x.guarded(lambda: _named(args.data)) for name, x in found.splits.items()}
    if found.classes is not None:
        print(f"The classes, from 0: {labels.listed(found.classes)}.")
    fit = functools.partial(inputs.fitted, spec=spec, scale=args.scale, offset=args.offset)
    return Data(args.data, found.classes, **splits).mapped(lambda x, y: (fit(x), y))


def _read(args: Namespace, spec: Any, labelled: bool) -> Contents:
    path = Path(args.data).expanduser()
    shape = None if spec is None else tuple(spec.shape[1:])
    if path.is_file() and path.suffix.lower() in _TABLES:
        return tables.read(path, args.label, args.columns, args.classes, shape, labelled)
    is_name = re.fullmatch(r"[a-z][a-z0-9_]*(/[\w-]+)?(:[\d.*]+)?", args.data)
    if not (path.exists() or is_name):
        raise ValueError("there is no such file.")
    if args.label is not None or args.columns:
        raise ValueError("--label and --columns are for a .csv, .tsv or .txt table.")
    if path.is_dir():
        return images.read(path, args.classes, shape, labelled)
    if args.classes:
        raise ValueError("--classes is for a folder of images or a table.")
    if path.exists():
        return archives.read(path, labelled)
    return catalogue.read(args.data, shape, labelled)


class _Unusable(ValueError):
    pass


@contextmanager
def _named(source: str) -> Iterator[None]:
    try:
        yield
    except _Unusable:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise _Unusable(f"Cannot use '{source}' as data: {cause}") from error


@contextmanager
def plain_errors() -> Iterator[None]:
    """Takes a stream's own message out of the traceback that TensorFlow wraps it in."""
    try:
        yield
    except tf.errors.OpError as error:
        if found := re.search(f"{_Unusable.__name__}: (.*)", str(error)):
            raise ValueError(found[1]) from error
        raise
