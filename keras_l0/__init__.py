"""Prune Keras models with an l2 + l0 penalty, shrink them, and export verified TFLite files.

Names load on first use, so that importing the package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from keras_l0.curves import compression_curve
    from keras_l0.errors import ExportError
    from keras_l0.export.budget import Budget
    from keras_l0.export.export_c import export_c
    from keras_l0.export.export_tflite import export_tflite
    from keras_l0.measure.reports import report
    from keras_l0.oneshot.neurons import prune_neurons
    from keras_l0.oneshot.weights import prune
    from keras_l0.pruning.held_zeros import keep_pruned
    from keras_l0.pruning.load_model import load_model
    from keras_l0.pruning.regularizing import regularize
    from keras_l0.pruning.stripping import strip
    from keras_l0.regularizers import L0, L0L2
    from keras_l0.surgery.shrinking import shrink
    from keras_l0.training.callbacks import AutoPruning, Pruning
    from keras_l0.training.compress import compress
    from keras_l0.training.pruner import Pruner

__version__ = "0.4.0"

__all__ = [
    "L0",
    "L0L2",
    "AutoPruning",
    "Budget",
    "ExportError",
    "Pruner",
    "Pruning",
    "compress",
    "compression_curve",
    "export_c",
    "export_tflite",
    "keep_pruned",
    "load_model",
    "prune",
    "prune_neurons",
    "regularize",
    "report",
    "shrink",
    "strip",
]

_MODULES = {
    "L0": "regularizers",
    "L0L2": "regularizers",
    "AutoPruning": "training.callbacks",
    "Budget": "export.budget",
    "ExportError": "errors",
    "Pruner": "training.pruner",
    "Pruning": "training.callbacks",
    "compress": "training.compress",
    "compression_curve": "curves",
    "export_c": "export.export_c",
    "export_tflite": "export.export_tflite",
    "keep_pruned": "pruning.held_zeros",
    "load_model": "pruning.load_model",
    "prune": "oneshot.weights",
    "prune_neurons": "oneshot.neurons",
    "regularize": "pruning.regularizing",
    "report": "measure.reports",
    "shrink": "surgery.shrinking",
    "strip": "pruning.stripping",
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "surgery"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name.startswith("export_"):
        from keras_l0.export import requirements

        if requirements.missing():  # The call raises, and not `from keras_l0 import *`.
            return lambda *args, **kwargs: requirements.require(f"`{name}`")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _register_saved_classes(keras: Any) -> None:
    for module in ("regularizers", "model.range_layer", "model.weight_layer"):
        importlib.import_module(f"{__name__}.{module}")


# `import keras_l0` is all it should take to load a file that holds our regularizers or layers.
wrapt.register_post_import_hook(_register_saved_classes, "keras")
