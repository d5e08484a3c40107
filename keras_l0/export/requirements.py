"""The packages that only exporting needs. Importing this module needs none of them."""

import importlib.util

import keras

from keras_l0.errors import ExportError

_PACKAGES = {"tensorflow": "tensorflow", "ai_edge_litert": "ai-edge-litert"}


def missing() -> list[str]:
    """Those that are not installed, as pip names them."""
    return [name for module, name in _PACKAGES.items() if not importlib.util.find_spec(module)]


def require(what: str) -> None:
    if names := " ".join(missing()):
        raise ExportError(
            f"{what} needs TensorFlow and LiteRT. Run `pip install {names}`. Then save the model "
            "as .keras, and open it in a process with KERAS_BACKEND=tensorflow."
        )


def require_backend(what: str) -> None:
    if keras.backend.backend() != "tensorflow":
        raise ExportError(
            f"{what} needs the TensorFlow back end. Save the model as .keras, and open it in a "
            "process with KERAS_BACKEND=tensorflow."
        )
