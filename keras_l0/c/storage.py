"""Chooses how each layer's weights are stored, which trades flash against instructions."""

import itertools
from dataclasses import replace

from keras_l0.c import kernel_files
from keras_l0.c.steps import Network, Storage

_FEW_BITS_RATE = 400
"""Whoever rounds weights to few bits is short of flash."""
_RATES = [1e9, *(2 ** (power / 2) for power in range(24, -1, -1)), 1e-9]
"""The instructions that a byte is worth: at first only flash counts, and at last only time."""

Choice = tuple[Storage, ...]


def _code_bytes(choice: Choice) -> int:
    return kernel_files.code_bytes({kernel for x in choice for kernel in x.kernels})


def _cheapest(network: Network, rate: float | None) -> Choice:
    """At one rate, or at each step's own. Layers share a kernel, so each set of them is tried."""
    steps = [step for step in network.steps if step.storages]
    prices: dict[Storage, float] = {}
    for step in steps:
        worth = rate or (_FEW_BITS_RATE if step.has_few_bits else step.rate)
        prices |= {x: x.nbytes + x.instructions / worth for x in step.storages}
    ranked = [sorted(step.storages, key=prices.__getitem__) for step in steps]
    kernels = sorted({x.kernels for x in prices})

    choices: dict[Choice, None] = {}
    for mask in itertools.product((True, False), repeat=len(kernels)):
        allowed = set(itertools.compress(kernels, mask))
        found = (next((x for x in row if x.kernels in allowed), row[0]) for row in ranked)
        choices[tuple(found)] = None
    return min(choices, key=lambda choice: _code_bytes(choice) + sum(prices[x] for x in choice))


def usual(network: Network) -> Choice:
    """The choice for when instructions have no limit."""
    return _cheapest(network, None)


def ladder(network: Network) -> list[Choice]:
    """Choices from the least flash to the fewest instructions. The usual one is among them."""
    choices = dict.fromkeys(_cheapest(network, rate) for rate in (None, *_RATES))
    return sorted(choices, key=lambda choice: _code_bytes(choice) + sum(x.nbytes for x in choice))


def applied(network: Network, choice: Choice) -> Network:
    """`choice` has a storage for each step with weights."""
    rest, steps = iter(choice), []
    for step in network.steps:
        chosen = next(rest) if step.storages else None
        steps.append(replace(step, kind=chosen.kind, ways=chosen.ways()) if chosen else step)
    return replace(network, steps=steps)
