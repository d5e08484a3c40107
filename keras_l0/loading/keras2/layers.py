"""Makes the Keras 3 layer that computes what a Keras 2 layer did."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import keras

from keras_l0.loading.errors import TRUST, Refusal, unknown
from keras_l0.loading.keras2 import objects
from keras_l0.loading.scope import Scope

Config = dict[str, Any]

HARD_SIGMOID_RATIO = 1.2
"""Keras 2's `hard_sigmoid` has a slope of 1/5, and Keras 3's of 1/6."""

LOOKUPS = ("IntegerLookup", "StringLookup", "TextVectorization")

# Keras 3 has more layers. In a Keras 2 file, such a name can only be a user's own class.
_BUILT_IN = re.compile(
    r"""Activation|ActivityRegularization|Add|AdditiveAttention|AlphaDropout|Attention|Average
    |BatchNormalization|Bidirectional|CategoryEncoding|CenterCrop|Concatenate|Dense|Discretization
    |Dot|Dropout|EinsumDense|ELU|Embedding|Flatten|Gaussian(Dropout|Noise)|(GRU|LSTM)(Cell)?
    |(Group|Layer|Spectral|Unit)?Normalization|HashedCrossing|Hashing|Identity|(Integer|String)Lookup
    |(Leaky|P)?ReLU|Masking|Maximum|Minimum|MultiHeadAttention|Multiply|Permute|RepeatVector
    |Random(Brightness|Contrast|Flip|Rotation|Translation|Zoom)|Rescaling|Reshape|Resizing|RNN
    |SimpleRNN(Cell)?|Softmax|StackedRNNCells|Subtract|TextVectorization|TimeDistributed
    |((Global)?(Average|Max)Pooling|(Depthwise|Separable)?Conv|ConvLSTM|Cropping|SpatialDropout
      |UpSampling|ZeroPadding)[123]D|Conv[123]DTranspose""",
    re.VERBOSE,
)
_GONE = ("LocallyConnected1D", "LocallyConnected2D", "DenseFeatures", "KerasLayer")
_INERT = """dtype trainable fused implementation input_length rng_type force_generator
    enable_caching_device query_shape key_shape value_shape kernel_initializer robust_masking
    softmax_robust_masking vocabulary_size has_input_vocabulary renorm_momentum noise_shape
    virtual_batch_size""".split()
"""Settings that some Keras 3 layers have lost, and that do not change what a model predicts."""

_NOT_FLOAT = (*LOOKUPS, "Discretization", "Hashing", "HashedCrossing", "CategoryEncoding")


def plain_name(name: str) -> str:
    """Keras 3 allows no slash in a name, and TensorFlow's scopes few other signs."""
    return re.sub(r"^[_-]+", "", re.sub(r"[^A-Za-z0-9_.-]", "_", name)) or "layer"


def make(entry: Config, scope: Scope, inner: Callable[[Config], Any]) -> keras.Layer:
    """`inner` makes a layer that this one holds, such as a cell or a wrapped model."""
    kind, config = entry["class_name"], dict(entry["config"])
    config.pop("batch_input_shape", None)
    config["dtype"] = objects.policy(config.get("dtype"))
    if "name" in config:
        config["name"] = plain_name(config["name"])
    if custom := scope.custom(entry.get("registered_name"), kind):
        return _custom(custom, config, given=entry["config"])
    if kind in _GONE:
        raise Refusal(f"its layer {config.get('name')!r} is a {kind}, which Keras 3 lacks.")
    if objects.is_foreign(entry) or (kind == "Attention" and "use_scale" not in config):
        raise unknown(kind)
    kind, config = _renamed(kind, config)
    if not _BUILT_IN.fullmatch(kind):
        raise unknown(kind)
    config = _with_objects(_respelled(kind, config, scope), scope, inner)
    if kind == "Activation" and config["activation"] == "hard_sigmoid":
        steps = [
            keras.layers.Rescaling(HARD_SIGMOID_RATIO, dtype=config["dtype"]),
            keras.layers.Activation("hard_sigmoid", dtype=config["dtype"]),
        ]
        return keras.Sequential(steps, name=config.get("name"))
    cls = getattr(keras.layers, kind)
    layer = cls(**objects.arguments_for(cls, config, _INERT))
    if not config.get("trainable", True):
        layer.trainable = False
    return layer


def _custom(cls: Any, config: Config, given: Config) -> keras.Layer:
    if "dtype" not in given:  # Its `get_config` lists what its constructor takes, and no more.
        del config["dtype"]
    return cls.from_config(config) if hasattr(cls, "from_config") else cls(**config)


def _renamed(kind: str, config: Config) -> tuple[str, Config]:
    """Layers that Keras 3 has under another name, or whose name there means something else."""
    common = {key: config[key] for key in ("name", "dtype", "trainable") if key in config}
    if kind == "ThresholdedReLU":
        return "ReLU", common | {"threshold": config["theta"]}
    if kind in ("SyncBatchNormalization", "BatchNormalizationV1", "BatchNormalizationV2"):
        return "BatchNormalization", config
    if kind in ("CuDNNLSTM", "CuDNNGRU"):
        gates = {"activation": "tanh", "recurrent_activation": "sigmoid"}
        return kind[5:], config | gates | ({"reset_after": True} if kind == "CuDNNGRU" else {})
    if kind in ("RandomCrop", "RandomHeight", "RandomWidth"):
        warnings.warn(
            f"Keras 3 has no layer that acts as Keras 2's {kind} did. {config.get('name')!r} "
            "predicts as before, but no longer augments in training.",
            stacklevel=2,
        )
        if kind != "RandomCrop":
            return "Identity", dict[str, Any](**common)
        size = {key: config[key] for key in ("height", "width")}
        return "Resizing", common | size | {"crop_to_aspect_ratio": True}
    return kind, config


def _respelled(kind: str, config: Config, scope: Scope) -> Config:
    """Arguments that have changed their name, form or default."""
    if config.get("groups") == 1 and kind != "GroupNormalization":
        del config["groups"]
    if kind.startswith(("Depthwise", "Separable")):  # Keras 2 saved these, and ignored them.
        for key in ("kernel_regularizer", "kernel_constraint"):
            config.pop(key, None)
    if kind == "LeakyReLU":
        config["negative_slope"] = config.pop("alpha")
    if kind in ("GRU", "GRUCell"):
        config.setdefault("reset_after", False)
    if kind == "BatchNormalization":
        config = {key: value for key, value in config.items() if not key.startswith("renorm")}
        if isinstance(axes := config.get("axis"), list | tuple):
            if len(axes) != 1:
                raise ValueError(f"Keras 3 normalizes along one axis, and it has axis={axes}.")
            config["axis"] = axes[0]
    if kind == "Embedding":
        config.pop("sparse", None)
    if kind.endswith("Attention"):
        config.pop("causal", None)  # An argument of the call in Keras 3.
    if kind == "Discretization" and config.get("bin_boundaries") is not None:
        config["num_bins"] = None
    if kind in _NOT_FLOAT:
        del config["dtype"]
    if kind in LOOKUPS:
        config.pop("vocabulary_size", None)
        if isinstance(config.get("vocabulary"), str) and scope.safe_mode:
            raise Refusal(f"it reads its vocabulary from {config['vocabulary']!r}. {TRUST}")
    if kind == "TextVectorization":
        for key in ("standardize", "split"):
            config[key] = scope.custom(config.get(key)) or config.get(key)
    return config


def _with_objects(config: Config, scope: Scope, inner: Callable[[Config], Any]) -> Config:
    result: Config = {}
    for key, value in config.items():
        if value is None:
            result[key] = None
        elif key.endswith("_initializer"):
            if (found := objects.initializer(value, scope)) is not None:
                result[key] = found
        elif key.endswith("_regularizer"):
            result[key] = objects.instance(value, keras.regularizers, scope)
        elif key.endswith("_constraint"):
            result[key] = objects.instance(value, keras.constraints, scope)
        elif key.endswith("activation"):
            is_name = isinstance(value, str)
            result[key] = objects.activation(value, scope) if is_name else inner(value)
        elif key in ("layer", "backward_layer", "cell"):
            result[key] = inner(value)
        elif key == "cells":
            result[key] = list(map(inner, value))
        else:
            result[key] = value
    return result
