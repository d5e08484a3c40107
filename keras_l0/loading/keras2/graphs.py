"""Rebuilds the graph of a Keras 2 model, layer by layer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import keras

from keras_l0.loading import errors
from keras_l0.loading.errors import Refusal
from keras_l0.loading.keras2 import calls, lambdas, layers, objects
from keras_l0.loading.keras2.layers import Config
from keras_l0.loading.keras2.parts import MODELS, Part
from keras_l0.loading.scope import Scope
from keras_l0.model import internals

_CONSTANT = "_CONSTANT_VALUE"


def build(entry: Config, scope: Scope) -> Part:
    """The whole model, built, with its first weights."""
    scope.is_keras_2 = True
    part = _part(entry, scope)
    if part.kind in MODELS:
        if not part.layer.built:
            raise Refusal("it does not record the shape of its input. Build it before saving.")
        config = part.config
        last = [[part.children[-1].name, 0, 0]] if part.kind == "Sequential" else None
        scope.output_names = [x[0] for x in _references(last or config["output_layers"], None)]
    elif not isinstance(part.layer, keras.Model):
        raise Refusal(f"it holds a {part.kind}, which is no model.")
    elif not part.layer.built:
        with errors.about(f"its model, a {part.kind},"):
            shapes = entry["build_config"]["input_shape"]
            part.layer(keras.tree.map_shape_structure(keras.KerasTensor, shapes))
    return part


def _part(entry: Config, scope: Scope) -> Part:
    number = entry.get("shared_object_id")
    if number in scope.shared:
        return scope.shared[number]
    kind, config = entry["class_name"], entry["config"]
    if isinstance(config, list):  # A Sequential, before Keras 2.2.3.
        config = {"layers": config}
    if "input_layers" in config and "layers" in config and kind not in scope:
        kind = "Functional"  # Or a subclass that made its graph in its constructor.
    part = Part(entry.get("name") or config.get("name") or kind.lower(), kind, config)

    def inner(held: Config) -> keras.Layer:
        if "time_major" in held["config"]:  # The wrapper's call sees to it.
            part.config["time_major"] = held["config"]["time_major"]
        part.children.append(child := _part(held, scope))
        return child.layer

    with errors.about(f"its layer {part.name!r} ({kind})"):
        if kind == "Sequential":
            _sequential(part, entry.get("build_config") or {}, scope)
        elif kind in ("Functional", "Model"):
            _Functional(part, scope).build()
        elif kind == "InputLayer":
            part.layer = _input_layer(config, part.name)
        elif kind == "Lambda":
            part.layer, part.function = lambdas.make(config, scope)
        elif kind == "PruneLowMagnitude":
            part.layer = inner(config["layer"])
        elif kind not in calls.OPERATIONS:
            kept = {key: value for key, value in config.items() if key != "time_major"}
            part.layer = layers.make(entry | {"config": kept}, scope, inner)
    if number is not None:
        scope.shared[number] = part
    return part


def _input_layer(config: Config, name: str) -> keras.layers.InputLayer:
    flags = {key: True for key in ("sparse", "ragged", "optional") if config.get(key)}
    dtype = config.get("dtype")
    return keras.layers.InputLayer(
        batch_shape=tuple(config["batch_input_shape"]),
        dtype=dtype if isinstance(dtype, str) else "float32",
        name=layers.plain_name(name),
        **flags,
    )


def _call(part: Part, inputs: Any, kwargs: Config) -> Any:
    with errors.about(f"its layer {part.name!r} ({part.kind})"):
        return calls.call(part, inputs, kwargs)


def _model(inputs: Any, outputs: Any, name: str) -> keras.Model:
    """Keras numbers the operations that we add with no regard for the names in the file."""
    taken = set()
    for operation in sorted(_operations_behind(outputs), key=lambda x: not _weighted(x)):
        while operation.name in taken:
            operation.name += "_"
        taken.add(operation.name)
    return keras.Model(inputs, outputs, name=layers.plain_name(name))


def _operations_behind(outputs: Any) -> list[Any]:
    found, seen, pending = {}, set(), keras.tree.flatten(outputs)
    while pending:
        if id(tensor := pending.pop()) not in seen:
            seen.add(id(tensor))
            operation = internals.maker(tensor)
            found[id(operation)] = operation
            pending += internals.inputs_of_call(tensor)
    return list(found.values())


def _weighted(operation: Any) -> bool:
    return isinstance(operation, keras.layers.InputLayer) or bool(getattr(operation, "weights", 0))


def _sequential(part: Part, build_config: Config, scope: Scope) -> None:
    part.children = [_part(entry, scope) for entry in part.config["layers"]]
    first, steps = part.children[0], [x for x in part.children if x.kind != "InputLayer"]
    start = first.layer if first.kind == "InputLayer" else None
    recorded = part.config.get("build_input_shape") or build_config.get("input_shape")
    if start is None and (shape := _first_shape(first) or recorded):
        config = {"batch_input_shape": shape, "dtype": first.config.get("dtype")}
        start = _input_layer(config, f"{first.name}_input")
    if start is not None:
        inputs = outputs = start.output
        for step in steps:  # Even for a plain stack: an error then names its layer.
            outputs = _call(step, outputs, {})
        if any(step.rewritten for step in steps):
            part.layer = _model(inputs, outputs, part.name)
            return
    elif odd := [step for step in steps if step.layer is None or step.config.get("time_major")]:
        raise ValueError(f"it has no input shape, which {odd[0].name!r} needs.")
    stack = [step.layer for step in steps]
    part.layer = keras.Sequential(
        [start, *stack] if start else stack, name=layers.plain_name(part.name)
    )


def _first_shape(part: Part) -> Any:
    if part.kind in MODELS and part.layer.built:
        return part.layer.inputs[0].shape
    return part.config.get("batch_input_shape")


def _is_reference(value: Any, names: Any) -> bool:
    """Whether `value` is Keras 2's [layer name, call number, output number, maybe keywords]."""
    if not (isinstance(value, list | tuple) and len(value) in (3, 4) and isinstance(value[0], str)):
        return False
    return isinstance(value[1], int) and (names is None or value[0] in names)


def _mapped(function: Callable[[Any], Any], value: Any, names: Any) -> Any:
    if _is_reference(value, names):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(function, value[key], names) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return type(value)(_mapped(function, item, names) for item in value)
    return value


def _references(value: Any, names: Any) -> list[Any]:
    found: list[Any] = []
    _mapped(found.append, value, names)
    return found


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


class _Node(NamedTuple):
    """One call of a layer."""

    name: str
    number: int


@dataclass
class _Functional:
    """Makes the calls that the outputs depend on. Those that only fed `add_loss` are left out."""

    part: Part
    scope: Scope
    results: dict[_Node, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.entries = {entry["name"]: entry for entry in self.part.config["layers"]}
        self.parts: dict[str, Part] = {}
        # Keras 2 counts a nested model's own construction as a call, in some releases.
        self.first: dict[str, int] = {}
        used = _references(self.part.config["output_layers"], None)
        for entry in self.entries.values():
            used += [x for node in entry["inbound_nodes"] for x in self._needs(node)]
        for name, number, *_ in used:
            self.first[name] = min(number, self.first.get(name, 1))

    def build(self) -> None:
        config = self.part.config
        for reference in _references([config["input_layers"], config["output_layers"]], None):
            self._run(self._node(reference))
        inputs, outputs = (
            _single(_mapped(self._value, config[key], None))
            for key in ("input_layers", "output_layers")
        )
        self.scope.adds_loss |= any(x["class_name"] == "AddLoss" for x in self.entries.values())
        self.part.children = [
            self.parts.get(name) or Part(name, entry["class_name"], entry["config"])
            for name, entry in self.entries.items()
        ]
        self.part.layer = _model(inputs, outputs, self.part.name)

    def _needs(self, call: Any) -> Iterator[Any]:
        for reference in _references(call, None):
            if reference[0] != _CONSTANT:
                yield reference
            yield from _references(reference[3:], self.entries)

    def _node(self, reference: Any) -> _Node:
        if reference[0] not in self.entries:
            raise Refusal(f"{errors.DAMAGED}: it refers to a layer {reference[0]!r} that it lacks.")
        return _Node(reference[0], reference[1] - self.first.get(reference[0], 0))

    def _value(self, reference: Any) -> Any:
        if reference[0] == _CONSTANT:
            return reference[2]
        return self.results[self._node(reference)][reference[2]]

    def _run(self, last: _Node) -> None:
        path = [last]  # Not recursion: some models are a thousand layers deep.
        while path and last not in self.results:
            node = path[-1]
            entry = self.entries[node.name]
            call = entry["inbound_nodes"][node.number] if entry["inbound_nodes"] else []
            needs = map(self._node, self._needs(call))
            if missing := next((x for x in needs if x not in self.results), None):
                if missing in path:
                    raise Refusal(f"{errors.DAMAGED}: its layer {node.name!r} feeds itself.")
                path.append(missing)
                continue
            if node.name not in self.parts:
                self.parts[node.name] = _part(entry, self.scope)
            self.results[path.pop()] = self._outputs(self.parts[node.name], call)

    def _outputs(self, part: Part, call: Any) -> list[Any]:
        if part.kind == "InputLayer":
            return [part.layer.output]
        inputs = _mapped(self._value, call, None)
        *_, last = _references(call, None)
        kwargs = _mapped(self._value, last[3] if len(last) == 4 else {}, self.entries)
        result = _call(part, inputs if part.kind in calls.KEEP_LISTS else _single(inputs), kwargs)
        is_many = isinstance(result, list | tuple | dict)
        return keras.tree.flatten(result) if is_many else [result]


def decoded(config: Any) -> Config:
    result = objects.decode(config)
    if not (isinstance(result, dict) and {"class_name", "config"} <= set(result)):
        raise Refusal(f"{errors.DAMAGED}: its config describes no model.")
    return result
