"""Time is estimated in two parts: a way counts its operations, and a processor prices them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Work = Mapping[str, Any]
"""How often each operation is done. A count may be an array, with an entry for each of many ways.

`prices.csv` names the operations. Most rules need only the general ones at its top.
"""


def times(count: Any, work: Work | None = None, **each: Any) -> Work:
    """`count` times that work, or these operations: `times(size, load=2, store=1)`."""
    return {name: count * amount for name, amount in (work or each).items()}


def total(*works: Work) -> Work:
    found: dict[str, Any] = {}
    for work in works:
        for name, count in work.items():
            found[name] = found.get(name, 0) + count
    return found


@dataclass(frozen=True, eq=False)
class Prices:
    """The time of each operation on one processor, in one unit."""

    each: Mapping[str, float]

    def of(self, work: Work) -> Any:
        return sum(self.each[name] * count for name, count in work.items())
