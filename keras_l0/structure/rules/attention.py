"""Rules for einsum layers, products of tensors and attention.

A head is one group. Where a tensor is `[..., head, dimension]`, its channels are the heads.
"""

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.model import internals
from keras_l0.structure.channels import Channels, State, same
from keras_l0.structure.rules.aligning import Labels, align
from keras_l0.structure.rules.pointwise import activate
from keras_l0.structure.rules.registry import for_layers, for_operations
from keras_l0.structure.site import Site


@dataclass(frozen=True)
class _Layout:
    """An `EinsumDense` as a matrix. Of several axes on one side, only the first can shrink."""

    order: tuple[int, ...]
    input_axes: tuple[int, ...]
    output_axes: tuple[int, ...]


def _layout(dense: Any) -> _Layout | None:
    """None unless it maps some axes to new last ones, in the same way at every position."""
    operands, result = dense.equation.replace(" ", "").split("->")
    source, kernel = operands.split(",")
    source, result = source.removeprefix("..."), result.removeprefix("...")
    summed = [letter for letter in source if letter in kernel and letter not in result]
    made = "".join(letter for letter in result if letter not in source)
    passed = {letter for letter in source if letter not in kernel}
    fits = summed and made and sorted([*summed, *made]) == sorted(kernel) and result.endswith(made)
    if not fits or "." in source + result or not passed <= set(result):
        return None
    if dense.bias is not None and set(dense.bias_axes) != set(made):
        return None
    return _Layout(
        tuple(kernel.index(letter) for letter in (*summed, *made)),
        tuple(source.index(letter) - len(source) for letter in summed),
        tuple(range(-len(made), 0)),
    )


def _project(site: Site, dense: Any, source: Channels) -> tuple[Channels, np.ndarray]:
    """The flattened output for a flattened `source`, and an id for each head of it."""
    layout = _layout(dense)
    assert layout is not None
    sizes = [dense.kernel.shape[axis] for axis in layout.order[len(layout.input_axes) :]]
    kind = vars(layout) | {"gains_bias": False}
    flat = site.mix(dense, source, dense.kernel, dense.bias, math.prod(sizes), **kind)
    table = flat.ids.reshape(sizes[0], -1)
    site.graph.join(table, table[:, :1])
    site.slice(dense.bias, 0, table[:, 0])
    return flat, table[:, 0]


def _by_head(site: Site, flat: Channels, heads: np.ndarray, axis: int) -> Channels:
    def constants(state: State) -> np.ndarray:
        return same(list(state[flat].reshape(len(heads), -1).T))

    return site.output(heads, axis, [flat], constants)


@for_layers("EinsumDense")
def einsum_dense(site: Site) -> Channels:
    layer, layout = site.layer, _layout(site.layer)
    if layout is None:
        return site.keep_all("has a kernel or a bias that differs from position to position")
    source = site.read(layout.input_axes[0])
    width = math.prod(site.input_shapes[0][axis] for axis in layout.input_axes[1:])
    spread = site.output(
        source.ids.repeat(width), source.axis, [source], lambda state: state[source].repeat(width)
    )
    flat, heads = _project(site, layer, spread)
    axis = layout.output_axes[0]
    site.resize_axis("output_shape", heads, layer.partial_output_shape, axis)
    return activate(site, _by_head(site, flat, heads, axis))


def _named_inputs(site: Site) -> dict[str, int]:
    """For each argument that is a tensor, its place among the inputs."""
    # The same tensor may come twice, so places are counted, in the order of `site.inputs`.
    args, kwargs = site.arguments
    names = list(inspect.signature(site.layer.call).parameters)
    given = [*zip(names, args, strict=False), *sorted(kwargs.items())]
    tensors = [name for name, value in given if isinstance(value, Channels)]
    return {name: index for index, name in enumerate(tensors)}


@for_layers("MultiHeadAttention", "GroupQueryAttention")
def multi_head_attention(site: Site) -> Channels:
    layer, places = site.layer, _named_inputs(site)
    parts = {x.name: x for x in internals.sublayers(layer) if x.weights}
    readers = {"query": "query", "gate": "query", "value": "value"}
    readers["key"] = "key" if "key" in places else "value"
    last = parts.pop("attention_output", None)
    if last is None or parts.keys() - readers.keys() or internals.own_weights(layer):
        return site.keep_all("has weights that no rule describes")
    if not {"query", "value"} <= places.keys():
        return site.keep_all("is given a fixed array")
    sources = {name: site.read(-1, places[name]) for name in dict.fromkeys(readers.values())}
    flat, heads = {}, {}
    for name, dense in parts.items():
        flat[name], heads[name] = _project(site, dense, sources[readers[name]])
    for ids in heads.values():
        # With grouped queries, several of their heads go with each head of the values.
        site.graph.join(ids.reshape(len(heads["value"]), -1), heads["value"][:, None])
    if hasattr(layer, "num_query_heads"):
        site.graph.join(sources["query"].ids, sources["value"].ids)  # It wants them equally wide.
        site.resize("num_query_heads", heads["query"])
        site.resize("num_key_value_heads", heads["value"])
    else:
        site.resize("num_heads", heads["query"])
    for name in places.keys() - sources.keys():
        site.graph.pin(site.inputs[places[name]], f"{layer.name!r} takes them as a mask")
    if _has_mask_by_head(site, places):
        site.graph.pin(flat["query"], f"{layer.name!r} is given a mask for each head")

    values = flat["value"]
    table = np.arange(len(values.ids)).reshape(len(heads["value"]), -1)
    order = table.repeat(len(heads["query"]) // len(table), axis=0).ravel()
    # A row that is wholly masked attends to nothing, so only zero is sure to stay constant.
    mixed = site.output(
        values.ids[order],
        -2,
        list(flat.values()),
        lambda state: np.where(state[values][order] == 0, 0.0, np.nan),
    )
    result, ids = _project(site, last, mixed)
    axis = 2 - len(last.kernel.shape)
    if shape := layer.get_config().get("output_shape"):
        site.resize_axis("output_shape", ids, np.ravel(shape).tolist(), axis)
    else:
        site.graph.join(ids, sources["query"].ids)
    return _by_head(site, result, ids, axis)


def _has_mask_by_head(site: Site, places: dict[str, int]) -> bool:
    args, kwargs = site.arguments
    mask = inspect.signature(site.layer.call).bind(*args, **kwargs).arguments.get("attention_mask")
    shape = site.input_shapes[places["attention_mask"]] if isinstance(mask, Channels) else None
    shape = np.asarray(mask).shape if shape is None else shape
    if len(site.input_shapes[places["query"]]) > 3:
        return mask is not None  # Where its axis of heads lies depends on `attention_axes`.
    return len(shape) > 3 and shape[-3] != 1


def _product(site: Site, inputs: list[Labels], output: Labels, factors: list[int]) -> Channels:
    """A sum of products along other axes than the channels': zero where a factor is."""
    found = align(site, inputs, output)
    if isinstance(found, str):
        return site.keep_all(found)

    def constants(state: State) -> np.ndarray:
        zero = np.stack(found.constants(state))[factors] == 0
        return np.where(zero.all(axis=0) if state.structural else zero.any(axis=0), 0.0, np.nan)

    return site.output(found.ids, found.axis, found.sources, constants)


@for_operations("matmul")
def matmul(site: Site) -> Channels:
    if len(site.inputs) != 2 or min(map(len, site.input_shapes)) < 2:
        return site.keep_all("mixes channels")
    left, right, output = (range(-len(x), -2) for x in (*site.input_shapes, site.output_shape))
    return _product(site, [[*left, "i", "j"], [*right, "j", "k"]], [*output, "i", "k"], [0, 1])


@for_operations("einsum")
def einsum(site: Site) -> Channels:
    operands, arrow, result = site.layer.subscripts.replace(" ", "").partition("->")
    terms = operands.split(",")
    if not arrow or len(terms) != len(site.inputs):
        return site.keep_all("mixes channels")

    def labels(term: str, shape: tuple[Any, ...]) -> Labels:
        before, _, after = term.partition("...")
        return [*before, *range(len(before + after) - len(shape), 0), *after]

    inputs = [labels(*pair) for pair in zip(terms, site.input_shapes, strict=True)]
    return _product(site, inputs, labels(result, site.output_shape), list(range(len(terms))))


@for_operations("dot_product_attention")
def dot_product_attention(site: Site) -> Channels:
    places = _named_inputs(site)
    shapes = {name: site.input_shapes[index] for name, index in places.items()}
    if len({shapes.get(name, ())[-2:-1] for name in ("query", "key", "value")}) > 1:
        return site.keep_all("has fewer heads for its keys than for its queries")
    names = {"query": "bthd", "key": "bshd", "value": "bshe"}
    inputs: list[Labels] = [names.get(x, "bhts"[4 - len(shapes[x]) :]) for x in places]
    return _product(site, inputs, "bthe", [places["value"]])
