"""A model in two files: its layers as `to_json` writes them, and its weights in HDF5."""

import json
import re
from pathlib import Path
from typing import Any

import h5py

from keras_l0.loading.errors import DAMAGED, Refusal

_MOST_BYTES = 2**28
_ROLES = re.compile(r"weights?|architecture|arch|config|structure|model|json|[\W_]")


def is_json(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(256).replace(b"\0", b"")  # PowerShell writes UTF-16.
    return start.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith((b"{", b'"{'))


def read_config(path: Path) -> tuple[Any, str]:
    """The model's config, and the version of Keras that wrote it, as far as it tells."""
    if path.stat().st_size > _MOST_BYTES:
        raise Refusal("it is JSON, and too large to describe a model.")
    try:
        config = json.loads(path.read_bytes())
        config = json.loads(config) if isinstance(config, str) else config  # From `json.dump`.
    except ValueError:
        raise Refusal(f"{DAMAGED}: it is not valid JSON.") from None
    if isinstance(config, dict) and "modelTopology" in config:
        raise Refusal(
            "it is a TensorFlow.js model. Make an .h5 file of it with `tensorflowjs_converter "
            "--input_format tfjs_layers_model --output_format keras`."
        )
    if not (isinstance(config, dict) and {"class_name", "config"} <= set(config)):
        raise Refusal("it is JSON, but describes no Keras model.")
    return config, str(config.get("keras_version", "3" if "module" in config else "null"))


def weights_beside(path: Path) -> Path:
    """The one HDF5 file of the same name, but for words such as "weights" and "architecture"."""
    files = sorted(x for x in path.parent.iterdir() if x.suffix.lower() in (".h5", ".hdf5", ".hdf"))
    same = [x for x in files if x.stem in (path.stem, f"{path.stem}.weights")]
    fitting = same or [x for x in files if _core(x) == _core(path)]
    if len(fitting) == 1:
        return fitting[0]
    listed = ", ".join(repr(x.name) for x in (fitting or files)[:4])
    found = f"its weights may be in {listed}" if files else "no weights lie beside it"
    raise Refusal(f"it holds the layers alone, and {found}. Name their HDF5 file with `weights`.")


def require_weights(path: Path) -> None:
    if not (path.is_file() and h5py.is_hdf5(path)):
        raise Refusal(f"its weights, {path.name!r}, are not an HDF5 file as `save_weights` writes.")


def _core(path: Path) -> str:
    return _ROLES.sub("", path.stem.lower())
