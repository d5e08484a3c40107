"""TensorFlow's functions, under their own argument names, as Keras 3 operations and layers."""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0.loading.keras2 import shapes
from keras_l0.loading.keras2.shapes import Size, SymbolicShape, is_tensor, layer, suits_layers

Translation = Callable[..., Any]

_ON_SIZES = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "power": operator.pow,
}
_MERGES = ("add", "subtract", "multiply", "maximum", "minimum")


def apply(symbol: str, *args: Any, **kwargs: Any) -> Any:
    """Calls the equivalent of `tf.<symbol>`."""
    kwargs.pop("name", None)
    name = re.sub(r"^(compat\.v[12]\.)?(math\.|nn\.|linalg\.|__operators__\.)?", "", symbol)
    if name.startswith(("keras.backend.", "keras.activations.")):
        name = name.split(".", 2)[2]
        function = _BACKEND.get(name) or (_FUNCTIONS[name] if name in _AS_IN_BACKEND else None)
    else:
        # TensorFlow 1 placed the pixels of a resized image differently.
        function = None if symbol.startswith("compat.v1.image") else _FUNCTIONS.get(name)
    if function is None:
        raise ValueError(f"tf.{symbol} has no known equivalent in Keras 3.")
    return function(*args, **kwargs)


def _operand(value: Any, like: Any) -> Any:
    """A constant in the dtype of the tensor beside it, as TensorFlow converts it."""
    if isinstance(value, SymbolicShape | Size):
        value = shapes.fixed(value if isinstance(value, SymbolicShape) else [value])
    if is_tensor(value) or not is_tensor(like):
        return value
    array = np.asarray(value, "float32" if like.dtype == "bfloat16" else like.dtype)
    return array if array.ndim else array.item()


def _binary(name: str) -> Translation:
    def function(x: Any, y: Any) -> Any:
        x, y = _operand(x, y), _operand(y, x)
        if not is_tensor(x) and not is_tensor(y):
            return np.asarray(_ON_SIZES.get(name, getattr(np, name))(np.array(x), y)).tolist()
        if name in _MERGES and suits_layers(x, y) and len(x.shape) == len(y.shape):
            if x.shape[0] == y.shape[0]:
                return layer(name.title())([x, y])
        elif name in _MERGES[:3] and is_tensor(x) != is_tensor(y):
            tensor, constant = (x, y) if is_tensor(x) else (y, x)
            if suits_layers(tensor) and not np.ndim(constant):
                return _affine(name, tensor, constant, tensor_first=tensor is x)
        return getattr(ops, name)(x, y)

    return function


def _affine(name: str, tensor: Any, constant: float, tensor_first: bool) -> Any:
    scale, offset = (constant, 0.0) if name == "multiply" else (1.0, constant)
    if name == "subtract":
        scale, offset = (1.0, -constant) if tensor_first else (-1.0, constant)
    return layer("Rescaling", scale, offset)(tensor)


def _unary(name: str) -> Translation:
    def function(x: Any) -> Any:
        return getattr(ops, name)(x) if is_tensor(x) else getattr(np, name)(x).tolist()

    return function


def _activation(name: str) -> Translation:
    return lambda x: keras.layers.Activation(name, dtype=x.dtype)(x)


def _reduction(name: str) -> Translation:
    def function(x: Any, axis: Any = None, keepdims: Any = False) -> Any:
        if isinstance(x, SymbolicShape):
            return getattr(np, name)(shapes.fixed(x)).item()
        rank = len(x.shape)
        axes = range(rank) if axis is None else sorted(i % rank for i in np.ravel(axis).tolist())
        pooling = {"mean": "Average", "max": "Max"}.get(name)
        if pooling and 3 <= rank <= 5 and axes == list(range(1, rank - 1)) and suits_layers(x):
            kind = f"Global{pooling}Pooling{rank - 2}D"
            return layer(kind, data_format="channels_last", keepdims=bool(keepdims))(x)
        return getattr(ops, name)(x, axis=list(axes), keepdims=bool(keepdims))

    return function


def _cast(x: Any, dtype: str) -> Any:
    if is_tensor(x):
        return x if x.dtype == dtype else ops.cast(x, dtype)
    if isinstance(x, SymbolicShape | Size) and "int" in dtype:
        return x
    return np.asarray(_operand(x, None), dtype).tolist()


def _clip(t: Any, clip_value_min: Any, clip_value_max: Any) -> Any:
    if np.ndim(clip_value_min) == 0 and clip_value_min == 0 and np.isscalar(clip_value_max):
        return keras.layers.ReLU(float(np.asarray(clip_value_max)), dtype=t.dtype)(t)
    return _binary("maximum")(_binary("minimum")(t, clip_value_max), clip_value_min)


def _matmul(
    a: Any, b: Any, transpose_a: bool = False, transpose_b: bool = False, **rest: Any
) -> Any:
    def turned(x: Any, wanted: bool) -> Any:
        return (ops if is_tensor(x) else np).swapaxes(x, -1, -2) if wanted else x

    if rest.get("output_type"):
        raise ValueError("its output_type is not carried over.")
    a, b = _operand(a, b), _operand(b, a)
    return ops.matmul(
        turned(a, transpose_a or rest.get("adjoint_a", False)),
        turned(b, transpose_b or rest.get("adjoint_b", False)),
    )


def _l2_normalize(x: Any, axis: Any = None, epsilon: float = 1e-12, dim: Any = None) -> Any:
    total = _reduction("sum")(ops.square(x), dim if axis is None else axis, True)
    return ops.multiply(x, ops.rsqrt(ops.maximum(total, epsilon)))


def _norm(tensor: Any, ord: Any = "euclidean", axis: Any = None, keepdims: Any = None) -> Any:
    if ord == 1 and np.ndim(axis) == 0:
        return _reduction("sum")(ops.abs(tensor), axis, keepdims)
    if ord == "euclidean" or (ord == 2 and np.ndim(axis) == 0):
        return ops.sqrt(_reduction("sum")(ops.square(tensor), axis, keepdims))
    raise ValueError(f"a norm of ord={ord!r} is not carried over.")


def _where(condition: Any, x: Any, y: Any) -> Any:
    return ops.where(condition, _operand(x, y), _operand(y, x))


def _gather(
    params: Any, indices: Any, validate_indices: Any = None, axis: Any = None, batch_dims: int = 0
) -> Any:
    if batch_dims:
        raise ValueError("batch_dims is not carried over.")
    if not is_tensor(params):
        params = np.asarray(params)
        params = params.astype("float32") if params.dtype.kind == "f" else params
    return ops.take(params, indices if is_tensor(indices) else np.asarray(indices), axis or 0)


def _bias_add(value: Any, bias: Any, data_format: str | None = None) -> Any:
    if (data_format or "").startswith("NC") or data_format == "channels_first":
        bias = np.reshape(bias, [-1] + [1] * (len(value.shape) - 2))
    return _binary("add")(value, bias)


def _softmax(logits: Any, axis: int | None = None) -> Any:
    if axis in (None, -1, len(logits.shape) - 1):
        return _activation("softmax")(logits)
    return ops.softmax(logits, axis)


def _gelu(features: Any, approximate: bool = False) -> Any:
    return ops.gelu(features, approximate=True) if approximate else _activation("gelu")(features)


def _argument(function: Translation) -> Translation:
    def index(input: Any, axis: int | None = None, output_type: str = "int64") -> Any:
        return ops.cast(function(input, axis=axis or 0), output_type)

    return index


_BINARY = {
    name: name
    for name in """add subtract multiply divide maximum minimum equal not_equal greater
    greater_equal less less_equal logical_and logical_or""".split()
} | {
    "truediv": "divide", "realdiv": "divide", "floordiv": "floor_divide",
    "floor_div": "floor_divide", "floormod": "mod", "mod": "mod", "pow": "power",
    "eq": "equal", "ne": "not_equal",
}  # fmt: skip
_UNARY = """abs ceil cos cosh erf exp expm1 floor log log1p logical_not negative reciprocal round
    rsqrt sign sin sinh sqrt square tan ones_like zeros_like stop_gradient""".split()
_ACTIVATIONS = "elu relu relu6 selu sigmoid silu softplus softsign tanh".split()

_FUNCTIONS: dict[str, Translation] = {
    **{symbol: _binary(name) for symbol, name in _BINARY.items()},
    **{name: _unary(name) for name in _UNARY},
    **{name: _activation(name) for name in _ACTIVATIONS},
    **{f"reduce_{name}": _reduction(name) for name in "all any max mean min prod std sum".split()},
    "reduce_variance": _reduction("var"),
    "add_n": lambda inputs: functools.reduce(_binary("add"), inputs),
    "argmax": _argument(ops.argmax),
    "argmin": _argument(ops.argmin),
    "bias_add": _bias_add,
    "cast": _cast,
    "clip_by_value": _clip,
    "concat": shapes.concat,
    "convert_to_tensor": lambda x, dtype=None, dtype_hint=None: _cast(x, dtype) if dtype else x,
    "depth_to_space": shapes.depth_to_space,
    "divide_no_nan": _binary("divide_no_nan"),
    "expand_dims": lambda input, axis: ops.expand_dims(input, int(np.ravel(axis)[0])),
    "gather": _gather,
    "gelu": _gelu,
    "getitem": shapes.get_item,
    "identity": lambda input: input,
    "image.resize": shapes.resize,
    "l2_normalize": _l2_normalize,
    "leaky_relu": lambda x, alpha=0.2: keras.layers.LeakyReLU(alpha, dtype=x.dtype)(x),
    "log_softmax": lambda logits, axis=None: ops.log_softmax(logits, -1 if axis is None else axis),
    "matmul": _matmul,
    "norm": _norm,
    "pad": shapes.pad,
    "reshape": shapes.reshape,
    "reverse": lambda tensor, axis: functools.reduce(ops.flip, shapes.fixed(axis), tensor),
    "shape": shapes.shape,
    "slice": shapes.slice_by_size,
    "softmax": _softmax,
    "split": shapes.split,
    "squared_difference": lambda x, y: ops.square(_binary("subtract")(x, y)),
    "squeeze": shapes.squeeze,
    "stack": shapes.stack,
    "swish": _activation("silu"),
    "tile": lambda input, multiples: ops.tile(input, shapes.fixed(multiples)),
    "transpose": shapes.transpose,
    "unstack": shapes.unstack,
    "where": _where,
}

# `keras.backend` has names of its own, and gives some of TensorFlow's another meaning.
_AS_IN_BACKEND = """abs cast cos exp log maximum minimum reshape shape sigmoid sin softmax softplus
    square squeeze stack stop_gradient tanh""".split()
_BACKEND: dict[str, Translation] = {
    **{name: _reduction(name) for name in "max mean min prod std sum var".split()},
    "clip": lambda x, min_value, max_value: _clip(x, min_value, max_value),
    "concatenate": lambda tensors, axis=-1: shapes.concat(tensors, axis),
    "epsilon": keras.config.epsilon,
    "expand_dims": lambda x, axis=-1: ops.expand_dims(x, axis),
    "int_shape": lambda x: x.shape,
    "l2_normalize": lambda x, axis=None: _l2_normalize(x, axis),
    "permute_dimensions": lambda x, pattern: shapes.transpose(x, pattern),
    "relu": lambda x, alpha=0.0, max_value=None, threshold=0.0: keras.layers.ReLU(
        max_value, alpha, threshold, dtype=x.dtype
    )(x),
    "sqrt": lambda x: ops.sqrt(ops.maximum(x, 0.0)),
}
