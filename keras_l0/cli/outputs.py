"""Checks the files that a command is to write, before it opens a model."""

from argparse import Namespace
from pathlib import Path

from keras_l0 import curves
from keras_l0._utils import files
from keras_l0.cli import devices, models, pictures
from keras_l0.export import export_c, export_tflite


def require_safe(args: Namespace) -> None:
    """Fails if one could not be written, or would replace an input or other work."""

    def given(*names: str) -> list[str]:
        return [path for name in names if (path := getattr(args, name, None)) is not None]

    taken = given("model", "weights", "teacher", "data") + args.modules
    if args.weights is None:
        taken += models.weights_beside(args.model)
    for path in given("output", "plot", "c_array", "keras", "tflite"):
        if any(files.is_same(path, other) for other in taken):
            raise ValueError(
                f"Cannot write '{path}': it is also an input, or another output. Name a new file."
            )
        files.require_writable(path)
        taken.append(path)
    for path in given("keras"):
        files.require_replaceable(path, models.SAVED)
    for path in given("plot"):
        files.require_replaceable(path, pictures.SAVED)
    for path in given("output"):
        _require_replaceable(args, path)


def _require_replaceable(args: Namespace, path: str) -> None:
    """`path` is that of -o."""
    if args.command == "curve":
        files.require_replaceable(path, curves.SAVED)
    elif args.command != "prune" and devices.is_c(path):
        export_c.check_paths(args.model, Path(path), args.tflite)
    elif args.command == "export" or (args.command != "prune" and Path(path).suffix == ".tflite"):
        export_tflite.check_paths(path, args.c_array)
    else:
        files.require_replaceable(path, models.SAVED)
