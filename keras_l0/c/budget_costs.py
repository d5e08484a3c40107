"""What a network counts as in a budget's search."""

from dataclasses import replace

from keras_l0.c.compiler import OverLimit, compile
from keras_l0.c.steps import Network
from keras_l0.costs import Costs, Limits


def budget_costs(network: Network, limits: Limits) -> Costs:
    """Those of the usual plan, unless RAM has a limit.

    RAM is then the least that any plan takes, since time is given up for it before channels are.
    The other costs are those of the fastest plan within that limit, if there is one.
    """
    usual = Limits(cpu=limits.cpu)
    if limits.ram is None:
        return _nearest(network, usual)
    least = _nearest(network, replace(usual, ram=1))
    if limits.resources == ["ram"]:
        return least
    found = _nearest(network, usual)
    if least["ram"] <= limits.ram < found["ram"]:
        found = _nearest(network, replace(usual, ram=limits.ram))
    return replace(found, ram=least.ram, busiest={**found.busiest, "ram": least.busiest["ram"]})


def _nearest(network: Network, limits: Limits) -> Costs:
    try:
        return compile(network, limits).costs
    except OverLimit as error:
        return error.nearest.costs
