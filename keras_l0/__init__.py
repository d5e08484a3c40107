"""Prune Keras models with an l2 + l0 penalty, shrink them, and export verified TFLite files.

Names load on first use, so that importing the package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from keras_l0.auto.callback import AutoPruning
    from keras_l0.auto.compressing import compress
    from keras_l0.curves import compression_curve
    from keras_l0.export.errors import ExportError
    from keras_l0.export.exporting import export_tflite
    from keras_l0.penalize import regularize
    from keras_l0.pruning.callback import Pruning
    from keras_l0.pruning.oneshot import keep_pruned, prune
    from keras_l0.pruning.pruner import Pruner
    from keras_l0.regularizers import L0, L0L2
    from keras_l0.reports import report
    from keras_l0.stripping import strip
    from keras_l0.surgery.neurons import prune_neurons
    from keras_l0.surgery.shrinking import shrink

__version__ = "0.1.0"

__all__ = [
    "L0",
    "L0L2",
    "AutoPruning",
    "ExportError",
    "Pruner",
    "Pruning",
    "compress",
    "compression_curve",
    "export_tflite",
    "keep_pruned",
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
    "AutoPruning": "auto.callback",
    "ExportError": "export.errors",
    "Pruner": "pruning.pruner",
    "Pruning": "pruning.callback",
    "compress": "auto.compressing",
    "compression_curve": "curves",
    "export_tflite": "export.exporting",
    "keep_pruned": "pruning.oneshot",
    "prune": "pruning.oneshot",
    "prune_neurons": "surgery.neurons",
    "regularize": "penalize",
    "report": "reports",
    "shrink": "surgery.shrinking",
    "strip": "stripping",
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "surgery"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# `import keras_l0` is all it should take to load a file that holds our regularizers.
wrapt.register_post_import_hook(
    lambda _: importlib.import_module(f"{__name__}.regularizers"), "keras"
)
