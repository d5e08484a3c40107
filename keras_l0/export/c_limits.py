"""Compiles C within the limits that an export is given, and those that its model is held to."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_l0 import c
from keras_l0.costs import TIMES, Limits
from keras_l0.errors import ExportError
from keras_l0.export import held_limits
from keras_l0.export.build import Build

COMPARED, _MADE_UP = 32, 4
"""The samples and the noise that the C is compared with TFLite Micro on. Its kernels are slow."""
_MADE_UP_STREAM = 64
"""A state takes many runs to fill."""
_NO_ROOM = "Wider types would be more exact, and the limits have no room for them."
_TRADED = "Flash, RAM and time were traded to stay within the budget."


class Fitted(NamedTuple):
    """The C, the inputs that it is measured and compared on, and what a limit has changed."""

    compiled: c.Compiled
    examples: list[np.ndarray]
    notes: list[str]


def of_build(built: Build, given: Limits, held: Limits) -> tuple[Build, Fitted]:
    """The build and its C, or those of its narrower form if only that fits."""
    network = built.finished.network
    real = c.inputs_from(network, built.candidates.inputs.batches(COMPARED))
    try:
        return built, of_network(network, given, held, real)
    except ExportError:
        if not (given.resources or held.resources) or (narrow := built.narrowed()) is None:
            raise
    narrow, fitted = of_build(narrow, given, held)
    return narrow, fitted._replace(notes=[_NO_ROOM, *fitted.notes])


def of_network(network: c.Network, given: Limits, held: Limits, real: list[np.ndarray]) -> Fitted:
    """A limit that is `given` takes the place of the budget's, and the others are still `held`.

    Each is measured on its own core. `real` has any of the user's samples, as the C takes them.
    """
    noise = c.made_up_inputs(network, _MADE_UP_STREAM if network.state else _MADE_UP)
    examples = list(map(np.vstack, zip(real, noise, strict=True))) if real else noise
    usual = c.compile(network, given, examples)
    rest = replace(held, **dict.fromkeys(given.resources))
    if not rest.resources:
        return Fitted(usual, examples, [])
    is_same_core = given.cpu == held.cpu
    costs = (usual if is_same_core else c.measure(usual.plan, held.cpu, examples)).costs
    if not rest.exceeded_by(costs):
        return Fitted(usual, examples, [])
    times: dict[str, Any] = {x: (is_same_core and given[x]) or rest[x] or None for x in TIMES}
    with suppress(c.OverLimit):
        both = replace(held, ram=given.ram or held.ram, **times)
        other = c.compile(network, both, examples)
        other = other if is_same_core else c.measure(other.plan, given.cpu, examples)
        if not given.exceeded_by(other.costs):
            return Fitted(other, examples, [_TRADED])
    raise held_limits.refusal(rest, costs)
