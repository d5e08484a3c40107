"""`load_model`: a model from a file, which stays pruned if it was."""

import warnings
from collections.abc import Mapping
from typing import Any

import keras

from keras_l0 import loading
from keras_l0._utils.files import PathLike
from keras_l0.pruning import held_zeros


def load_model(
    path: PathLike,
    *,
    custom_objects: Mapping[str, Any] | None = None,
    safe_mode: bool = True,
    weights: PathLike | None = None,
) -> keras.Model:
    """Opens a model that Keras 2 or Keras 3 saved, as a Keras 3 model.

    A pruned model keeps its zeros, its few bits and its budget through more training.

    Args:
        path: A `.keras` file, an `.h5` file, a JSON file from `to_json` or a Keras 2 SavedModel
            folder. The content decides, not the name. Only a SavedModel needs `tf_keras`.
        custom_objects: The Keras 3 classes and functions that the model uses, by name. A function
            under the name of a `Lambda` layer replaces that layer's stored code.
        safe_mode: Refuses whatever can run code from the file: `Lambda` layers and SavedModels.
        weights: For a JSON file, the HDF5 file with its weights. By default, the one of the same
            name beside it.

    Returns:
        The model, compiled as it was saved. If its loss, metrics or optimizer cannot be restored,
        it comes uncompiled, with a warning that says why.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, holds no whole model, would not fit in memory, needs
            a custom object or `safe_mode=False`, or has a part with no exact Keras 3 equivalent.

    >>> keras.Sequential([keras.Input((8,)), keras.layers.Dense(2)]).save("model.keras")
    >>> load_model("model.keras").count_params()
    18
    """
    model, reason = loading.read(path, custom_objects or {}, safe_mode, True, weights)
    if reason:
        warnings.warn(f"The model in '{path}' is left uncompiled: {reason}", stacklevel=2)
    return held_zeros.kept(model)
