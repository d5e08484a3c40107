"""Finds the layers in the names that TensorFlow gives to operations and tensors."""

import re
from typing import Any

from keras_l0.ir import Op, Program

_WEIGHT_OPERATION = re.compile("conv|depthwise|separable|matmul|einsum|gather", re.IGNORECASE)


class Scopes:
    """The names in one trace of a model. It does not keep the trace, which holds the weights."""

    def __init__(self, function: Any, model_name: str, layer_names: set[str]) -> None:
        self._layer_names = layer_names
        self._operations = [(op.type, op.name) for op in function.graph.get_operations()]
        # Older Keras opens each layer's scope twice, so that TensorFlow numbers every one.
        self._numbered = any(name.startswith(f"{model_name}_1/") for _, name in self._operations)
        self._last = []
        for output in function.outputs:
            while output.op.type == "Identity":
                output = output.op.inputs[0]
            self._last.append(output.op.name)

    def around(self, kinds: list[str]) -> list[str]:
        """The layers that hold an operation of one of these kinds."""
        return self.layers_in([name for kind, name in self._operations if kind in kinds])

    def layers_in(self, names: list[str]) -> list[str]:
        """The layers that the operations of these names belong to."""
        return list(filter(None, map(self._path, names)))

    def label(self, program: Program) -> None:
        """Tells each operator of a converted file which layers it computes."""
        # The converter keeps the last layer's name in none of the outputs.
        ends = dict(zip(program.main.outputs, self._last, strict=True))
        for graph, op in program.ops():
            names = [ends.get(tensor, tensor.name) for tensor in op.outputs]
            op.layers = self._layers(op, ";".join(names).split(";")) or op.layers
            if op.kind == "WHILE":
                body = program.graphs[op.options["bodySubgraphIndex"]]
                for inner in body.ops:
                    inner.layers = op.layers
            if not op.layers and (
                earlier := next(filter(None, map(graph.producer, op.inputs)), None)
            ):
                op.layers = earlier.layers

    def _layers(self, op: Op, names: list[str]) -> tuple[str, ...]:
        """From a name such as `net/norm/mul;net/stem/convolution`."""
        kernels = [x.name for x in op.inputs if x.is_constant and x.is_float and len(x.shape) > 1]
        candidates = [part for name in kernels for part in name.split(";")] + names
        multiplies = [x for x in candidates if _WEIGHT_OPERATION.match(x.rpartition("/")[2])]
        # Equal constants are merged, and bring the names of other kernels with them.
        own = next(filter(self._path, multiplies), None)
        ordered = ([own] if own else []) + [x for x in names if x not in multiplies]
        return tuple(dict.fromkeys(filter(None, map(self._path, ordered))))

    def _path(self, name: str) -> str:
        scopes = name.split("/")[1:-1]
        if self._numbered:
            scopes = [re.sub(r"_\d+$", "", scope) for scope in scopes]
        # A layer that is called again gets a number.
        plain = (x if x in self._layer_names else re.sub(r"_\d+$", "", x) for x in scopes)
        return "/".join(scope for scope in plain if scope in self._layer_names)
