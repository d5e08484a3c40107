"""The folder in which `compress` keeps its run, so that the same command goes on after a kill."""

import hashlib
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import keras

from keras_l0.cli import models

_NO_PART_IN_TRAINING = ("json", "debug", "tolerance", "examples")


@contextmanager
def backup(args: Namespace) -> Iterator[keras.callbacks.Callback]:
    """It lies beside the output until the command succeeds."""
    folder = _folder(args)
    try:
        yield keras.callbacks.BackupAndRestore(str(folder), delete_checkpoint=False)
    except Exception:
        if folder.exists():
            print(f"The run is kept in '{folder.parent}', for another try.", file=sys.stderr)
        raise
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # It may hold the run of another command.
        folder.parent.rmdir()


def _folder(args: Namespace) -> Path:
    """Other options, other files or other code have another one, and so start anew."""

    def named(*parts: Any) -> Path:
        return Path(f"{args.output}.backup", hashlib.sha256(repr(parts).encode()).hexdigest()[:16])

    def stamps(paths: list[Path]) -> list[tuple[int, int]]:
        return [(x.stat().st_size, x.stat().st_mtime_ns) for x in paths if x.is_file()]

    options = sorted(x for x in vars(args).items() if x[0] not in _NO_PART_IN_TRAINING)
    given = [Path(x) for x in (args.model, args.data, args.teacher) if x]
    more = [
        Path(x) for x in ([args.weights] if args.weights else models.weights_beside(args.model))
    ]
    more += [Path(getattr(sys.modules.get(x), "__file__", None) or x) for x in args.modules]
    # A folder of data has a folder for each class, and may hold this command's outputs too.
    inside = (x for y in given for x in y.glob("*/**/*"))
    more += sorted(x for x in inside if ".backup" not in str(x))
    folder = named(options, stamps(given), stamps(more))
    # Release 0.3.0 named its folder without `more`. Its run stands if none of those is newer.
    if (older := named(options, stamps(given))).exists() and not folder.exists():
        begun = min((time for _, time in stamps(list(older.iterdir()))), default=0)
        if all(time <= begun for _, time in stamps(more)):
            older.rename(folder)
    return folder
