"""`TensorFlowOpLayer`: how TensorFlow 2.0 to 2.3 saved tensor arithmetic, one graph node each."""

import base64
import re
from typing import Any

import keras

from keras_l0.loading.keras2 import operations

_SYMBOLS = {
    "AddV2": "add", "Sub": "subtract", "Mul": "multiply", "RealDiv": "divide", "Neg": "negative",
    "FloorMod": "mod", "SelectV2": "where", "ReverseV2": "reverse",
}  # fmt: skip
_SAME_ARGUMENTS = """Abs Add Ceil ClipByValue Cos Elu Equal Erf Exp ExpandDims Floor FloorDiv
    Greater GreaterEqual Identity Less LessEqual Log Log1p LogSoftmax Maximum Minimum NotEqual Pad
    Pow Reciprocal Relu Relu6 Reshape Round Rsqrt Selu Shape Sigmoid Sign Sin Slice Softmax Softplus
    Softsign Sqrt Square SquaredDifference StopGradient Tanh Tile Transpose""".split()
_DTYPES = {"DT_FLOAT": "float32", "DT_HALF": "float16", "DT_DOUBLE": "float64"}


def _attribute(value: dict[str, Any]) -> Any:
    """Protocol buffers write integers as text in JSON, and text in base 64."""
    ((kind, content),) = value.items()
    if kind == "list":
        return [int(item) for item in content.get("i", [])]
    if kind == "type":
        return _DTYPES.get(content, content[3:].lower())
    if kind == "s":
        return base64.b64decode(content).decode()
    return int(content) if kind == "i" else content


def _slices(begin: Any, end: Any, strides: Any, masks: dict[str, Any]) -> list[Any]:
    def item(i: int) -> Any:
        def has(name: str) -> bool:
            return bool(masks.get(f"{name}_mask", 0) >> i & 1)

        if has("ellipsis") or has("new_axis"):
            return ... if has("ellipsis") else None
        if has("shrink_axis"):
            return begin[i]
        return slice(None if has("begin") else begin[i], None if has("end") else end[i], strides[i])

    return [item(i) for i in range(len(begin))]


def apply(config: dict[str, Any], inputs: Any) -> Any:
    node, given = config["node_def"], keras.tree.flatten(inputs)
    for index, constant in sorted((int(i), x) for i, x in (config["constants"] or {}).items()):
        given.insert(index, constant)
    name = node["op"]
    at = {key: _attribute(value) for key, value in node.get("attr", {}).items() if value}
    call = operations.apply
    if name in _SYMBOLS or name in _SAME_ARGUMENTS:
        return call(_SYMBOLS.get(name) or re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower(), *given)
    match name:
        case "Mean" | "Sum" | "Max" | "Min" | "Prod":
            return call(f"reduce_{name.lower()}", *given, at.get("keep_dims"))
        case "ArgMax" | "ArgMin":
            return call(name.lower(), *given, at.get("output_type", "int64"))
        case "MatMul":
            return call("matmul", *given, at.get("transpose_a"), at.get("transpose_b"))
        case "BatchMatMul" | "BatchMatMulV2":
            return call("matmul", *given, at.get("adj_x"), at.get("adj_y"))
        case "AddN":
            return call("add_n", given)
        case "BiasAdd":
            return call("bias_add", *given, at.get("data_format"))
        case "Cast":
            return call("cast", *given, at["DstT"])
        case "ConcatV2":
            return call("concat", given[:-1], given[-1])
        case "DepthToSpace":
            return call("depth_to_space", *given, at["block_size"], at.get("data_format", "NHWC"))
        case "GatherV2":
            return call("gather", *given[:2], axis=given[2], batch_dims=at.get("batch_dims", 0))
        case "LeakyRelu":
            return call("leaky_relu", *given, at.get("alpha", 0.2))
        case "MirrorPad":
            return call("pad", *given, at["mode"])
        case "Pack":
            return call("stack", given, at.get("axis", 0))
        case "PadV2":
            return call("pad", *given[:2], constant_values=given[2])
        case "ResizeBilinear" | "ResizeNearestNeighbor" if at.get("half_pixel_centers"):
            return call("image.resize", *given, "bilinear" if "Bilinear" in name else "nearest")
        case "Split":
            return call("split", given[1], at["num_split"], given[0])
        case "SplitV":
            return call("split", *given)
        case "Squeeze":
            return call("squeeze", *given, at.get("squeeze_dims"))
        case "StridedSlice":
            return call("getitem", given[0], _slices(given[1], given[2], given[3], at))
        case "Unpack":
            return call("unstack", *given, at["num"], at.get("axis", 0))
    raise ValueError(f"TensorFlow's operation {name} has no known equivalent in Keras 3.")
