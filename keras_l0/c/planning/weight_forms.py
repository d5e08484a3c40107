"""Chooses the form of each layer's weights, which trades flash against time."""

import itertools
from dataclasses import replace

from keras_l0.c import kernel_files
from keras_l0.c.steps import Network, WeightForm
from keras_l0.c.work import Prices

_FEW_BITS_RATE = 400
"""Whoever rounds weights to few bits is short of flash."""
_RATES = [1e9, *(2 ** (power / 2) for power in range(24, -1, -1)), 1e-9]
"""The time that a byte is worth: at first only flash counts, and at last only time."""

Forms = tuple[WeightForm, ...]
"""One for each step with weights."""


def usual(network: Network, prices: Prices) -> Forms:
    """Those for when time has no limit."""
    return _cheapest(network, prices, None)


def ladder(network: Network, prices: Prices) -> list[Forms]:
    """Choices from the least flash to the least time. The usual one is among them."""
    choices = dict.fromkeys(_cheapest(network, prices, rate) for rate in (None, *_RATES))
    return sorted(choices, key=lambda forms: _code_bytes(forms) + sum(x.nbytes for x in forms))


def applied(network: Network, forms: Forms, prices: Prices) -> Network:
    """The network with a kind and with ways for each step with weights."""
    rest, steps = iter(forms), []
    for step in network.steps:
        form = next(rest) if step.weights else None
        steps.append(replace(step, kind=form.kind, ways=form.ways(prices)) if form else step)
    return replace(network, steps=steps)


def _cheapest(network: Network, prices: Prices, rate: float | None) -> Forms:
    """At one rate, or at each step's own. Layers share a kernel, so each set of them is tried."""
    layers = [step.weights for step in network.steps if step.weights]
    costs: dict[WeightForm, float] = {}
    for weights in layers:
        worth = rate or (_FEW_BITS_RATE if weights.has_few_bits else weights.rate)
        costs |= {x: x.nbytes + prices.of(x.work) / worth for x in weights.forms}
    ranked = [sorted(weights.forms, key=costs.__getitem__) for weights in layers]
    kernels = sorted({x.kernels for x in costs})

    choices: dict[Forms, None] = {}
    for mask in itertools.product((True, False), repeat=len(kernels)):
        allowed = set(itertools.compress(kernels, mask))
        found = (next((x for x in row if x.kernels in allowed), row[0]) for row in ranked)
        choices[tuple(found)] = None
    return min(choices, key=lambda forms: _code_bytes(forms) + sum(costs[x] for x in forms))


def _code_bytes(forms: Forms) -> int:
    return kernel_files.code_bytes({kernel for x in forms for kernel in x.kernels})
