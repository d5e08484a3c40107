"""Rules for recurrent layers. A unit is one group: its column in each gate, and its state."""

from typing import Any

import keras
import numpy as np
from keras import layers

from keras_l0.structure.channels import Channels
from keras_l0.structure.rules.pointwise import is_elementwise
from keras_l0.structure.rules.registry import SEVERAL_OUTPUTS, for_layers
from keras_l0.structure.site import Site

_GATES = {layers.SimpleRNNCell: 1, layers.GRUCell: 3, layers.LSTMCell: 4}
_WITH_OWN_CELL = (layers.SimpleRNN, layers.GRU, layers.LSTM)
_CALLS = {cls.call for cls in (layers.RNN, *_WITH_OWN_CELL)}


def _cells(layer: Any) -> dict[str, Any]:
    """A layer's cells, by the path of each one's settings within the layer's config."""
    if isinstance(layer, _WITH_OWN_CELL) or not hasattr(layer, "cell"):
        return {"": getattr(layer, "cell", layer)}
    if type(layer.cell) is layers.StackedRNNCells:
        return {f"cell/config/cells/{i}/config/": x for i, x in enumerate(layer.cell.cells)}
    return {"cell/config/": layer.cell}


def _obstacle(layer: Any) -> str | None:
    for cell in _cells(layer).values():
        if type(cell) not in _GATES or type(layer).call not in _CALLS:
            return f"runs a {type(cell).__name__}, which has no rule"
        functions = [cell.activation, getattr(cell, "recurrent_activation", cell.activation)]
        if not all(map(is_elementwise, functions)):
            return "has an activation that may mix channels"
    return None


def _cell(site: Site, owner: Any, cell: Any, source: Channels, starts: list[Channels]) -> Channels:
    gates = _GATES[type(cell)]
    # A constant input is not folded into the bias, which has two rows in a GRU.
    kind = {"gains_bias": False, "gates": gates}
    name = site.layer.name if owner is site.layer else f"{site.layer.name}/{owner.name}"
    fed = site.mix(cell, source, cell.kernel, None, gates * cell.units, name=name, **kind)
    table = fed.ids.reshape(gates, -1)
    site.graph.join(table, table[:1])
    site.slice(cell.bias, -1, fed.ids)
    for start in starts:
        site.graph.join(start.ids, table[0])
    state = site.output(table[0], -1, [fed, *starts])
    again = site.mix(cell, state, cell.recurrent_kernel, None, table.size, name=name, **kind)
    site.graph.join(again.ids, fed.ids)
    return state


def _direction(site: Site, layer: Any, path: str, starts: list[Channels]) -> list[Channels]:
    """The output of one recurrent layer, and then each of its states. Uses up its `starts`."""
    source, states, cells = site.read(-1), [], _cells(layer)
    for place, cell in cells.items():
        count = 2 if type(cell) is layers.LSTMCell else 1
        own, starts[:count] = starts[:count], []
        source = _cell(site, layer if len(cells) == 1 else cell, cell, source, own)
        site.resize(f"{path}{place}units", source.ids)
        states += [source] * count
    for variable, state in zip(keras.tree.flatten(layer.states or []), states, strict=False):
        site.slice(variable, -1, state.ids)
    return [source, *states]


def _starts(site: Site) -> list[Channels]:
    """The initial states that the call was given. A mask, its only other tensor, stays whole."""
    args, kwargs = site.arguments
    given = keras.tree.flatten(args[1] if len(args) > 1 else kwargs.get("initial_state"))
    starts = [x for x in given if isinstance(x, Channels)]
    for channels in site.inputs[1:]:
        if channels not in starts:
            site.graph.pin(channels, f"{site.layer.name!r} takes them for a mask")
    return [site.read(-1, site.inputs.index(start)) for start in starts]


@for_layers("RNN", "SimpleRNN", "GRU", "LSTM")
def recurrent(site: Site) -> Any:
    if obstacle := _obstacle(site.layer):
        return site.keep_every(obstacle)
    return _direction(site, site.layer, "", _starts(site))[: len(site.output_shapes)]


@for_layers("Bidirectional")
def bidirectional(site: Site) -> Any:
    layer = site.layer
    if obstacle := _obstacle(layer.forward_layer) or _obstacle(layer.backward_layer):
        return site.keep_every(obstacle)
    starts = _starts(site)
    forward, *first = _direction(site, layer.forward_layer, "layer/config/", starts)
    backward, *second = _direction(site, layer.backward_layer, "backward_layer/config/", starts)
    outputs = [forward, backward]
    if layer.merge_mode == "concat":
        outputs = [site.output(np.concatenate([forward.ids, backward.ids]), -1, outputs)]
    elif layer.merge_mode is not None:
        site.graph.join(forward.ids, backward.ids)
        outputs = [site.output(forward.ids, -1, outputs)]
    return [*outputs, *first, *second][: len(site.output_shapes)]


SEVERAL_OUTPUTS.update([recurrent, bidirectional])


@for_layers("TimeDistributed")
def time_distributed(site: Site) -> Channels:
    """Around a Dense layer, as it often stands after a recurrent one."""
    dense = site.layer.layer
    if type(dense) is not layers.Dense:
        return site.keep_all("has no rule")
    result = site.mix(dense, site.read(-1), dense.kernel, dense.bias, dense.units, gains_bias=False)
    site.slice(dense.bias, 0, result.ids)
    site.resize("layer/config/units", result.ids)
    if not is_elementwise(dense.activation):
        site.graph.pin(result, f"{dense.name!r} has an activation that may mix channels")
    return site.output(result.ids, -1, [result])


@for_layers("RepeatVector")
def repeat_vector(site: Site) -> Channels:
    source = site.read(-1)
    return site.output(source.ids, -1, [source], lambda state: state[source])
