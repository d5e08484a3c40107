"""A Keras 2 SavedModel, which only `tf_keras` can read as layers."""

import json
import logging
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0._utils.precision import exact_float32
from keras_l0.loading import errors, storage
from keras_l0.loading.errors import Refusal
from keras_l0.loading.keras2 import files, graphs
from keras_l0.loading.keras2.layers import LOOKUPS, Config
from keras_l0.loading.scope import Scope
from keras_l0.model import internals

_NO_LAYERS = (
    "it is a SavedModel with a graph but no Keras layers, as `model.export` and "
    "`tf.saved_model.save` write. Save the model itself, with `model.save('model.keras')`."
)


def convert(path: Path, scope: Scope) -> keras.Model:
    """The model in Keras 3's layers, once it has given the same outputs as the original."""
    import tensorflow as tf

    old = _open(path)
    try:
        config = graphs.decoded(json.loads(old.to_json()))
    except NotImplementedError:
        raise Refusal(
            "it holds a subclassed model or a custom layer that was saved with no config, so "
            "its layers cannot be rebuilt."
        ) from None
    _restore_vocabularies(config, old)
    saved = {
        layer.name: [
            (weight.name, weight.numpy())
            for weight in layer.trainable_weights + layer.non_trainable_weights
            if isinstance(weight, tf.Variable)
        ]
        for layer in old.layers
    }
    model = files.from_lists(config, saved, scope)
    _require_same_outputs(old, model)
    return model


def _open(path: Path) -> Any:
    import tensorflow as tf

    try:
        import tf_keras
    except ImportError:
        version = ".".join(tf.__version__.split(".")[:2])
        raise Refusal(
            f"it is a SavedModel, which needs tf_keras: pip install 'tf-keras=={version}.*'"
        ) from None

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        """`tf_keras` logs advice on old files that does not apply to a conversion."""
        return record.thread != thread

    thread = threading.get_ident()
    tf.get_logger().addFilter(is_from_elsewhere)
    try:
        if _metadata(path) is None:
            raise Refusal(_NO_LAYERS)
        shapes = tf.train.list_variables(str(path / "variables" / "variables"))
        storage.require_room(4 * sum(math.prod(shape) for _, shape in shapes))
        return tf_keras.models.load_model(str(path), compile=False)
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(f"{errors.DAMAGED}: {errors.gist(error)}") from error
    finally:
        tf.get_logger().removeFilter(is_from_elsewhere)


def _metadata(path: Path) -> dict[str, Any] | None:
    """What Keras noted of the outermost model: in a file of its own, or before 2.5 in the graph."""
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
    from tf_keras.protobuf.saved_metadata_pb2 import SavedMetadata

    if (file := path / "keras_metadata.pb").exists():
        nodes = SavedMetadata.FromString(file.read_bytes()).nodes
        texts = [node.metadata for node in nodes if node.node_id == 0]
    else:
        graph = SavedModel.FromString((path / "saved_model.pb").read_bytes()).meta_graphs[0]
        texts = [node.user_object.metadata for node in graph.object_graph_def.nodes[:1]]
    return json.loads(texts[0]) if any(texts) else None


def settings(path: Path) -> Any:
    """The compile settings, in the form that an `.h5` file has them."""
    return (_metadata(path) or {}).get("training_config")


def _restore_vocabularies(entry: Config, layer: Any) -> None:
    config = entry["config"]
    if entry["class_name"] in LOOKUPS:
        config["vocabulary"] = np.asarray(layer.get_vocabulary()).tolist()
        if config.get("output_mode") == "tf_idf":
            (table,) = (x for x in internals.walk(layer) if hasattr(x, "idf_weights_const"))
            config["idf_weights"] = table.idf_weights.numpy()
    inner = {held.name: held for held in getattr(layer, "layers", [])}
    for held in config.get("layers", []) if inner else []:
        if (name := held["config"].get("name")) in inner:
            _restore_vocabularies(held, inner[name])


def _probes(model: keras.Model) -> Iterator[list[np.ndarray]]:
    """Inputs at two scales: either may saturate the outputs, and so hide a difference."""
    random = np.random.default_rng(0)
    for scale in (1, 100):
        batch = []
        for spec in model.inputs:
            shape = [n or (32 if axis else 2) for axis, n in enumerate(spec.shape)]
            if spec.dtype == "string":
                batch.append(random.choice(["a", "the", "1"], shape).astype(object))
            else:
                values = random.random(shape) * (scale if "float" in spec.dtype else 2)
                batch.append(values.astype(spec.dtype))
        yield batch


@exact_float32()
def _require_same_outputs(old: Any, model: keras.Model) -> None:
    import tensorflow as tf

    is_half = any("16" in layer.compute_dtype for layer in internals.walk(model))
    for attempt, batch in enumerate(_probes(model)):
        x = keras.tree.pack_sequence_as(internals.input_structure(model), batch)
        try:
            wanted = tf.nest.flatten(old(tf.nest.map_structure(tf.constant, x), training=False))
        except tf.errors.InvalidArgumentError as error:
            if attempt:  # The large values were indices, beyond an embedding.
                break
            raise Refusal(f"it cannot be checked on random inputs: {errors.gist(error)}") from error
        given = keras.tree.map_structure(keras.ops.convert_to_tensor, x)
        for a, b in zip(wanted, keras.tree.flatten(model(given, training=False)), strict=True):
            a, b = np.asarray(a), np.asarray(b)
            if a.dtype.kind == "O":
                same = np.array_equal(a, b)
            else:
                a, b = a.astype("float64"), b.astype("float64")
                limit = (5e-2 if is_half else 1e-3) * np.abs(a[np.isfinite(a)]).max(initial=1e-3)
                same = a.shape == b.shape and np.allclose(a, b, 0, limit, equal_nan=True)
            if not same:
                raise Refusal(
                    "rebuilt in Keras 3, it gives other outputs than the original. A custom "
                    "object may differ from the one that was saved, or a layer may be random."
                )
    for layer in internals.walk(model):
        if getattr(layer, "stateful", False):
            layer.reset_state()
