"""What a model takes: its inputs' names, shapes, types and nesting."""

import re
from dataclasses import dataclass
from typing import Any

import keras

from keras_l0.model import internals, weights


@dataclass(frozen=True)
class Signature:
    """A model's inputs, flattened.

    Attributes:
        structure: How the model wants them nested.
        names: Their names, or their keys where the model takes a dictionary.
        shapes: Their shapes, with the batch axis.
        dtypes: Their types.
        declared: False for a subclass, which only records the shapes of its first call.
    """

    structure: Any
    names: list[str]
    shapes: list[tuple[int | None, ...]]
    dtypes: list[str]
    declared: bool

    def nest(self, flat: list[Any]) -> Any:
        """One value for each input, arranged as the model is called."""
        return keras.tree.pack_sequence_as(self.structure, flat)


def leaf_names(structure: Any, defaults: list[str]) -> list[str]:
    """A dictionary's keys, and otherwise the defaults."""
    if not isinstance(structure, dict):
        return defaults
    return ["_".join(map(str, path)) for path, _ in keras.tree.flatten_with_path(structure)]


def of_model(model: keras.Model) -> Signature | None:
    """The model's signature, or None if it never recorded its inputs."""
    structure = internals.input_structure(model)
    if structure is None:
        return None
    declared = internals.is_keras_2(model) or hasattr(model, "inputs")
    specs = keras.tree.flatten(structure)
    own = [spec.name if declared and spec.name else f"input_{i}" for i, spec in enumerate(specs)]
    shapes = [tuple(spec.shape) for spec in specs]
    dtypes = [weights.dtype_name(spec) for spec in specs]
    return Signature(structure, leaf_names(structure, own), shapes, dtypes, declared)


def output_names(model: keras.Model) -> tuple[str | None, ...]:
    """For a graph with a list of outputs, each one's layer, unless Keras made up its name."""
    outputs = model.outputs if internals.is_graph(model) and not internals.is_keras_2(model) else []
    if len(outputs) < 2 or isinstance(model.output, dict):
        return ()

    def given(layer: Any) -> str | None:
        letters = re.sub(r"_\d+$", "", layer.name).replace("_", "")
        return None if letters == type(layer).__name__.lower().replace("_", "") else layer.name

    return tuple(given(internals.maker(tensor)) for tensor in outputs)


def of_batch(batch: Any) -> Signature:
    """The signature of a model that is known only by a batch of arrays that it takes."""
    arrays = keras.tree.flatten(batch)
    names = leaf_names(batch, [f"input_{index}" for index in range(len(arrays))])
    shapes: list[Any] = [(None, *array.shape[1:]) for array in arrays]
    structure = keras.tree.map_structure(lambda _: 0, batch)
    return Signature(structure, names, shapes, ["float32"] * len(arrays), declared=False)
