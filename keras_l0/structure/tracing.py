"""Reads a model into a `ChannelGraph`, by applying each layer's rule to each of its calls."""

import inspect
from collections import Counter
from typing import Any

import keras

from keras_l0.model import internals, weights
from keras_l0.structure import rules
from keras_l0.structure.channels import ChannelGraph, Channels
from keras_l0.structure.site import Site


def require_graph(model: keras.Model) -> None:
    weights.require_built(model)
    if internals.is_keras_2(model):
        raise ValueError(
            "Removing units needs a Keras 3 model, and this one is from tf_keras. Save it as .h5 "
            "after `strip_pruning`, and load that with Keras 3."
        )
    if not internals.is_graph(model):
        raise ValueError(
            f"Model {model.name!r} is a subclass with its own `call`, so its graph cannot be read "
            "and no unit can be removed. Pass `unfold=True` to have it made a Functional model. "
            "`prune` and `export_tflite` work on it as it is."
        )


def trace(model: keras.Model) -> ChannelGraph:
    """The model's coupled channels, through nested models and shared layers."""
    require_graph(model)
    graph = ChannelGraph()
    everything = internals.walk(model)
    first = any(getattr(layer, "data_format", None) == "channels_first" for layer in everything)
    owners = Counter(id(weight) for layer in _leaves(model) for weight in _read_by(layer))
    graphs = [model, *(x for x in everything[1:] if internals.is_graph(x))]
    feeding = {node for inner in graphs for node in _feeding_products(inner)}
    nested_inputs: dict[int, list[Channels]] = {}

    def call(operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        result = follow(operation, args, kwargs, node)
        graph.results[id(node)] = keras.tree.flatten(result)
        return result

    def follow(operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        site = Site(graph, operation, node, (args, kwargs), first)
        site.inputs = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, Channels)]
        site.feeds_product = id(node) in feeding
        if internals.is_graph(operation):
            return nested(site)
        rule = rules.rule_for(operation)
        obstacle = _obstacle(operation, kwargs, owners) if rule else "has no rule"
        if rule and not obstacle and (len(node.outputs) == 1 or rule in rules.SEVERAL_OUTPUTS):
            return rule(site)
        obstacle = obstacle or "has several outputs"
        for weight in getattr(operation, "weights", []):
            opaque[id(weight)] = f"{operation.name!r} {obstacle}"
        return site.keep_every(obstacle)

    def nested(site: Site) -> Any:
        inner, sources = site.layer, site.inputs[: len(site.layer.inputs)]
        fits = site.input_shapes[: len(sources)]
        if [len(shape) for shape in fits] != [len(x.shape) for x in inner.inputs]:
            sources = [site.fixed(tuple(x.shape), "reshaped", site.inputs) for x in inner.inputs]
            site.keep_all("changes the rank of its input")
        for earlier, source in zip(
            nested_inputs.setdefault(id(inner), sources), sources, strict=True
        ):
            if (earlier.axis, len(earlier.ids)) == (source.axis, len(source.ids)):
                graph.join(earlier.ids, source.ids)
            else:
                for channels in (earlier, source):
                    graph.pin(channels, f"{inner.name!r} is used on several shapes")
        forced = {"training": True} if site.arguments[1].get("training") is True else {}
        return internals.run_graph(
            inner, sources, lambda op, args, kwargs, node: call(op, args, kwargs | forced, node)
        )

    opaque: dict[int, str] = {}
    for tensor in model.inputs:
        rank = len(tensor.shape)
        axis = 1 - rank if first and rank > 2 else -1
        graph.inputs.append(Channels(axis, graph.new_ids((rank and tensor.shape[axis]) or 1)))
        graph.pin(graph.inputs[-1], "they are the model's inputs")
    graph.outputs = keras.tree.flatten(internals.run_graph(model, graph.inputs, call))
    for channels in graph.outputs:
        graph.pin(channels, "they are the model's outputs")
    # A shared layer with one call that no rule describes cannot change for its other calls.
    graph.pins += [(x.ids, opaque[key]) for (key, _), x in graph.slices.items() if key in opaque]
    for key in opaque.keys() & graph.links.keys():
        graph.pins += [
            (graph.links[key].inputs, opaque[key]),
            (graph.links[key].outputs, opaque[key]),
        ]
    graph.close()
    return graph


def _feeding_products(model: Any) -> set[int]:
    """The `id`s of the calls whose outputs reach a product of tensors before any kernel."""
    calls = []

    def note(operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        calls.append((operation, node))
        return node.outputs

    internals.run_graph(model, model.inputs, note)
    nodes, tensors = set(), set[int]()
    for operation, node in reversed(calls):
        passes = any(id(x) in tensors for x in node.outputs) and all(
            len(weight.shape) < 2 for weight in getattr(operation, "weights", ())
        )
        if passes:
            nodes.add(id(node))
        if passes or type(operation).__name__ in ("Matmul", "Einsum", "DotProductAttention"):
            tensors.update(map(id, node.input_tensors))
    return nodes


def _leaves(model: Any) -> list[Any]:
    found: dict[int, Any] = {}
    for layer in model.layers:
        found.update({id(x): x for x in (_leaves(layer) if internals.is_graph(layer) else [layer])})
    return list(found.values())


def _read_by(layer: Any) -> list[Any]:
    """A layer's weights, or those that the function of a `Lambda` reaches for."""
    if not isinstance(layer, keras.layers.Lambda) or not inspect.isfunction(layer.function):
        return list(layer.weights)
    try:
        names = inspect.getclosurevars(layer.function)
    except ValueError:  # It names something that was never assigned.
        return []
    found = [*names.nonlocals.values(), *names.globals.values()]
    # A model is usually named for one of its settings.
    layers = (x for x in found if isinstance(x, keras.Layer) and not isinstance(x, keras.Model))
    return [x for x in found if isinstance(x, keras.Variable)] + [
        weight for other in layers for weight in other.weights
    ]


def _obstacle(layer: Any, kwargs: dict[str, Any], owners: Counter[int]) -> str | None:
    """Why a layer's rule does not hold for this call, if it does not."""
    if any(owners[id(weight)] > 1 for weight in getattr(layer, "weights", [])):
        return "shares a weight with another layer"
    for part in internals.walk(layer) if isinstance(layer, keras.Layer) else ():
        if getattr(part, "lora_enabled", False) or getattr(part, "quantization_mode", None):
            return "is quantized or has LoRA"
    if kwargs.get("training") is True and internals.takes(layer, "training"):
        return "always runs in training mode"
    return None
