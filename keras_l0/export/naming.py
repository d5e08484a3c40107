"""Finds the layers in the names that TensorFlow gives to operations and tensors."""

import re
from typing import Any

from keras_l0.export.flatbuffer import File

_WEIGHT_OPERATION = re.compile("conv|depthwise|separable|matmul|einsum|gather", re.IGNORECASE)


class Scopes:
    """The names in one trace of a model."""

    def __init__(self, function: Any, model_name: str) -> None:
        self._function = function
        # Older Keras opens each layer's scope twice, so that TensorFlow numbers every one.
        operations = function.graph.get_operations()
        self._numbered = any(op.name.startswith(f"{model_name}_1/") for op in operations)

    def _plain(self, name: str) -> str:
        return re.sub(r"_\d+/", "/", name) if self._numbered else name

    def around(self, kinds: list[str]) -> set[str]:
        """The scopes that hold an operation of one of these kinds."""
        found = (op.name for op in self._function.graph.get_operations() if op.type in kinds)
        return {scope for name in found for scope in self._plain(name).split("/")[:-1]}

    def restore(self, file: File) -> None:
        """Puts the layers' own names in a converted file's tensors."""
        graph = file.main
        for index, output in zip(graph.outputs, self._function.outputs, strict=True):
            while output.op.type == "Identity":
                output = output.op.inputs[0]
            # Older converters keep the last layer's name in none of its tensors.
            last = graph.producer(index)
            if last is not None and graph.name(last) == "DEQUANTIZE":
                last = graph.producer(last.inputs[0])
            for source in (index for index in getattr(last, "inputs", []) if index >= 0):
                if graph.is_constant(source) and "/" not in _text(graph.tensors[source].name):
                    graph.tensors[source].name = output.op.name
        for tensor in (tensor for graph in file.graphs for tensor in graph.tensors):
            tensor.name = self._plain(_text(tensor.name))


def layer_of(*tensors: Any) -> str:
    """The layer in a converter's name such as `net/norm/mul;net/stem/convolution`."""
    names = [_text(tensor.name) for tensor in tensors]
    paths = [part.split("/") for name in names for part in name.split(";") if "/" in part]
    paths.sort(key=lambda path: not _WEIGHT_OPERATION.match(path[-1]))
    return next((name for path in paths if (name := "/".join(path[1:-1]))), names[0] or "unnamed")


def _text(name: bytes | str | None) -> str:
    return name.decode(errors="replace") if isinstance(name, bytes) else name or ""
