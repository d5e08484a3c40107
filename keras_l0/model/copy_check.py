"""Runs a copy beside its original, and names the layer at which they part."""

from typing import Any

import keras
import numpy as np

from keras_l0._utils.precision import exact_float32
from keras_l0.model import internals, probing


class CopyError(ValueError):
    """A model cannot be copied. The message names the layer."""


def describe(layer: Any) -> str:
    return f"{layer.name!r} ({type(layer).__name__})"


def require_faithful(model: keras.Model, copy: keras.Model, same_values: bool, exact: bool) -> None:
    """Raises `CopyError` unless the copy runs on variables of its own.

    With the `same_values`, it has to give the model's outputs too. With `exact`, it has to give
    them even from other values.
    """
    if not (found := probing.probe(model)):
        return
    outputs = _require_same(model, copy, found, compare=found.steady and same_values)
    share = 10 * probing.tolerance(model)  # Sums in another order round otherwise.
    if exact and found.steady and not probing.agree(outputs, found.outputs, share):
        raise CopyError(
            f"{describe(model)} gives other outputs without its dead units. Either a layer reads "
            "another's weights without holding that layer as an attribute, or a rule from "
            "`register_rule` does not fit its layer."
        )


def _require_same(old: Any, new: Any, found: probing.ModelProbe, compare: bool) -> Any:
    """Runs the copy with NaN in the original's variables, which shows any that it still reads."""
    floats = [v for v in old.variables if "float" in v.dtype]
    poison = [(v, keras.ops.full(tuple(v.shape), np.nan, v.dtype)) for v in floats]
    try:
        outputs = probing.infer(new, found.inputs, poison)
    except Exception as error:
        raise CopyError(f"The copy of {describe(old)} does not run: {error}") from error
    # With no limit on the difference, this still finds other shapes and new NaNs.
    if not probing.agree(outputs, found.outputs, probing.tolerance(old) if compare else None):
        raise CopyError(
            f"The copy of {describe(_culprit(old, new, found.inputs, poison))} computes something "
            "else than the original. Its `call` probably reaches a layer or a weight through a "
            "global name or a cache. Keep that as an attribute of the layer instead."
        )
    return outputs


@exact_float32()
def _culprit(old: Any, new: Any, inputs: Any, poison: list[tuple[Any, Any]]) -> Any:
    """The first layer of a graph whose copy gives other outputs, or else the model itself."""
    if not internals.is_graph(old):
        return old
    twins, suspects = {layer.name: layer for layer in new.layers}, list[Any]()

    def call(layer: Any, args: Any, kwargs: Any, node: Any) -> Any:
        with keras.StatelessScope():
            outputs = layer(*args, **kwargs)
        if layer.name in twins and not suspects:
            with keras.StatelessScope(poison):
                if not probing.agree(twins[layer.name](*args, **kwargs), outputs, 5e-2):
                    given = keras.tree.map_structure(keras.ops.convert_to_numpy, args[:1])
                    suspects.append((layer, twins[layer.name], given))
        return outputs

    try:
        internals.run_graph(old, keras.tree.flatten(probing.as_tensors(inputs)), call)
    except Exception:  # Layers of other shapes do not take the original's tensors.
        return old
    if not suspects:
        return old
    layer, copy, given = suspects[0]
    return _culprit(layer, copy, given, poison)
