"""Keeps a run of `compress` on disk, so that it goes on where it was after a kill.

Keras's `BackupAndRestore` knows only the weights, and a kill can tear its file. So `compress`
takes its folder, and writes the whole run there in one step.
"""

import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0._utils import files
from keras_l0.pruning.masks import Masks

_FORMAT = 1
_PREFIX = "keras_l0-"


class Folder:
    """The backups of one call of `compress`: a file for each of its stages.

    Args:
        callback: The user's `BackupAndRestore`.
        call: What has to be the same in a call that resumes.
    """

    def __init__(self, callback: Any, call: Any) -> None:
        self.path, self._is_deleted = Path(callback.backup_dir), callback.delete_checkpoint
        self._call = hashlib.sha256(repr(call).encode()).hexdigest()

    def save(self, stage: str, value: Any) -> None:
        """Writes plain data, in which arrays may stand anywhere."""
        arrays: dict[str, Any] = {}

        def place(array: Any) -> Any:
            if isinstance(array, np.generic):
                return array.item()
            arrays[name := f"array_{len(arrays)}"] = array
            return {"array": name}

        text = json.dumps({"format": _FORMAT, "call": self._call, "value": value}, default=place)
        self.path.mkdir(parents=True, exist_ok=True)
        with files.replacing(self._file(stage)) as scratch:
            np.savez(scratch, index=np.array(text), **arrays)

    def load(self, stage: str) -> Any:
        """What was saved for a stage, or None."""
        if not (path := self._file(stage)).exists():
            return None
        way_out = "Delete it to start anew, or name another folder."
        try:
            with np.load(path, allow_pickle=False) as file:
                found = json.loads(
                    file["index"].item(),
                    object_hook=lambda x: file[x["array"]] if x.keys() == {"array"} else x,
                )
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"The backup '{path}' is damaged. {way_out}") from error
        if found["format"] > _FORMAT:
            raise ValueError(f"The backup '{path}' is from a newer keras_l0. {way_out}")
        if found["call"] != self._call:
            raise ValueError(
                f"The backup '{path}' is of a run with another model, goal or `epochs`. {way_out}"
            )
        return found["value"]

    def close(self) -> None:
        if self._is_deleted:
            for path in self.path.glob(f"{_PREFIX}*.npz"):
                path.unlink()
            with suppress(OSError):  # It may hold other files too.
                self.path.rmdir()

    def _file(self, stage: str) -> Path:
        return self.path / f"{_PREFIX}{stage}.npz"


class Backup(keras.callbacks.Callback):
    """Saves one `fit` after each epoch. List it after the callbacks that change weights.

    Args:
        states: Gives the dataclasses that the run remembers, by name.
    """

    def __init__(self, folder: Folder, stage: str, states: Callable[[], dict[str, Any]]) -> None:
        super().__init__()
        self._folder, self._stage, self._states = folder, stage, states
        self._found = folder.load(stage)

    def restore_weights(self, model: keras.Model) -> dict[str, int]:
        """Call it before `fit`. Returns the argument that makes that go on."""
        if self._found is None:
            return {}
        if not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)
        for variable, values in zip(_variables(model), self._found["variables"], strict=True):
            variable.assign(values)
        masks = zip(model.weights, self._found["masks"], strict=True)
        Masks(model).set((weight, keep) for weight, keep in masks if keep is not None)
        return {"initial_epoch": self._found["epoch"]}

    def on_train_begin(self, logs: Any = None) -> None:
        for name, state in self._states().items() if self._found else ():
            _fill(state, self._found["states"][name])

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._save(epoch + 1)

    def on_train_end(self, logs: Any = None) -> None:
        """A callback may have stopped it early, and restored other weights."""
        self._save(self.params["epochs"])

    def _save(self, epoch: int) -> None:
        model = self.model
        run = {
            "epoch": epoch,
            "variables": [np.asarray(x.numpy()) for x in _variables(model)],
            "masks": list(map(Masks(model).get, model.weights)),
            "states": {name: dataclasses.asdict(x) for name, x in self._states().items()},
        }
        self._folder.save(self._stage, run)


def _variables(model: keras.Model) -> list[Any]:
    return [*model.weights, *model.optimizer.variables]


def _fill(state: Any, saved: dict[str, Any]) -> None:
    for name, value in saved.items():
        if dataclasses.is_dataclass(inner := getattr(state, name)):
            _fill(inner, value)
        else:
            setattr(state, name, value)
