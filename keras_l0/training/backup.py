"""Keeps a run of `compress` on disk, so that it goes on where it was after a kill.

Keras's `BackupAndRestore` knows only the weights, and a kill can tear its file. So `compress`
takes its folder, and writes the whole run there in one step.
"""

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
from keras_l0.model import internals
from keras_l0.pruning.masks import Masks
from keras_l0.training.origin import Origin

_FORMAT = 2
_PREFIX = "keras_l0-"
_WAY_OUT = "Delete it to start anew, or name another folder."


class Folder:
    """The backups of one call of `compress`: a file for each of its stages.

    Args:
        callback: The user's `BackupAndRestore`.
        call: The arguments that have to be the same in a call that resumes.
        origin: The weights, data and code that have to be.
    """

    def __init__(self, callback: Any, call: Any, origin: Origin) -> None:
        if "://" in str(callback.backup_dir):
            raise ValueError(
                f"`compress` keeps its backup on a local disk, and '{callback.backup_dir}' is "
                "remote. Mount it, or give `BackupAndRestore` a local folder."
            )
        self.path, self._is_deleted = Path(callback.backup_dir), callback.delete_checkpoint
        self._call, self.origin = hashlib.sha256(repr(call).encode()).hexdigest(), origin

    def save(self, stage: str, value: Any) -> None:
        """Writes plain data, in which arrays may stand anywhere."""
        arrays: dict[str, Any] = {}

        def place(array: Any) -> Any:
            if isinstance(array, np.generic):
                return array.item()
            arrays[name := f"array_{len(arrays)}"] = array
            return {"array": name}

        whole = {"format": _FORMAT, "call": self._call, "origin": self.origin.marks}
        text = json.dumps(whole | {"value": value}, default=place)
        self.path.mkdir(parents=True, exist_ok=True)
        with files.replacing(self._file(stage)) as scratch:
            np.savez(scratch, index=np.array(text), **arrays)

    def load(self, stage: str) -> Any:
        """What was saved for a stage, or None."""
        if not (path := self._file(stage)).exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                found = json.loads(
                    file["index"].item(),
                    object_hook=lambda x: file[x["array"]] if x.keys() == {"array"} else x,
                )
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"The backup '{path}' is damaged. {_WAY_OUT}") from error
        if found["format"] > _FORMAT:
            raise ValueError(f"The backup '{path}' is from a newer keras_l0. {_WAY_OUT}")
        if found["call"] != self._call:
            raise ValueError(
                f"The backup '{path}' is of a run with another model, goal or `epochs`. {_WAY_OUT}"
            )
        if found["format"] == 1:
            return _from_format_1(found["value"])
        if other := self.origin.difference(found["origin"]):
            raise ValueError(f"The backup '{path}' is of a run with other {other}. {_WAY_OUT}")
        return found["value"]

    def close(self) -> None:
        if self._is_deleted:
            for path in self.path.glob(f"{_PREFIX}*.npz"):
                path.unlink()
            with suppress(OSError):  # It may hold other files too.
                self.path.rmdir()

    def _file(self, stage: str) -> Path:
        return self.path / f"{_PREFIX}{stage}.npz"


@internals.untuned_feeding()
def fit(
    model: keras.Model,
    fit_args: dict[str, Any],
    folder: Folder | None,
    stage: str,
    recipe: Callable[[Any], Any] | None = None,
) -> keras.callbacks.History:
    """`model.fit`, saved in any `folder` after each epoch, and resumed from there.

    Args:
        recipe: Makes the callback that prunes, given the `state` that it had in the saved run.
    """
    found, epochs = folder and folder.load(stage), fit_args["epochs"]
    ours = [recipe(found and found["recipe"])] if recipe else []
    callbacks = [*ours, *fit_args["callbacks"]]
    if folder is None:
        return model.fit(**fit_args | {"callbacks": callbacks})

    def save(epoch: int) -> None:
        run = {
            "epoch": epoch,
            "variables": [np.asarray(x.numpy()) for x in _variables(model)],
            "masks": list(map(Masks(model).get, model.weights)),
            "recipe": ours[0].state() if ours else None,
        }
        folder.save(stage, run)

    def after_epoch(epoch: int, logs: Any) -> None:
        if epoch + 1 < epochs and not model.stop_training:
            save(epoch + 1)

    if found:
        if found.get("is_unmarked") and folder.origin.is_unrelated(model, found["variables"]):
            raise ValueError(
                f"The backup in '{folder.path}' is of a run with other weights. {_WAY_OUT}"
            )
        if not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)
        for variable, values in zip(_variables(model), found["variables"], strict=True):
            variable.assign(values)
        masks = zip(model.weights, found["masks"], strict=True)
        Masks(model).set((weight, keep) for weight, keep in masks if keep is not None)
        fit_args = fit_args | {"initial_epoch": found["epoch"]}
        if fit_args.get("verbose", "auto"):
            print(f"Resuming after epoch {found['epoch']}, from '{folder.path}'.")
        if found["epoch"] == epochs:
            (history := keras.callbacks.History()).on_train_begin()
            return history
    callbacks.append(keras.callbacks.LambdaCallback(on_epoch_end=after_epoch))
    history = model.fit(**fit_args | {"callbacks": callbacks})
    save(epochs)  # Only now: a callback may have stopped it early, and restored other weights.
    return history


def _variables(model: keras.Model) -> list[Any]:
    return [*model.weights, *model.optimizer.variables]


def _from_format_1(run: Any) -> Any:
    """Release 0.3.0 kept the hidden weights in two parts, and masked them before the final cut.

    A run that was past its cut keeps its masks, and is cut again within them.
    """
    if not (isinstance(run, dict) and "states" in run):
        return run
    states, recipe = run["states"], None
    if goal := states.get("goal"):
        parts = [states.get("Regrowth", {}).get("hidden"), states.get("FewBits", {}).get("rests")]
        hidden = map(sum, zip(*filter(None, parts), strict=True))
        values = {f"hidden_{index}": array for index, array in enumerate(hidden)}
        if not goal.pop("is_cut"):
            run["masks"] = [None] * len(run["masks"])
        recipe = {"goal": goal, "values": values}
    return run | {"recipe": recipe, "is_unmarked": True}
