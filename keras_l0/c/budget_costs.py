"""What a network counts as in a budget's search."""

from dataclasses import replace

from keras_l0.c.compiler import PlanSearch
from keras_l0.c.network import Network
from keras_l0.costs import Costs, Limits


def budget_costs(network: Network, limits: Limits, is_measured: bool = True) -> Costs:
    """Those of the usual plan, unless RAM has a limit.

    RAM is then the least that any plan takes, since time is given up for it before channels are.
    The other costs are those of the fastest plan within that limit, or else of the one that comes
    closest. A plan that ignored the limit would make a cut look cheaper for being over it.
    """
    search = PlanSearch(network, Limits(cpu=limits.cpu), is_measured=is_measured)
    if limits.ram is None:
        return search.usual().costs
    least = search.least_ram().costs
    if limits.resources == ["ram"] or least["ram"] > limits.ram:
        return least
    found = search.usual().costs
    if found["ram"] > limits.ram:
        found = search.within(limits.ram).costs
    return replace(found, ram=least.ram, busiest={**found.busiest, "ram": least.busiest["ram"]})
