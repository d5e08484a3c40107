"""What a model takes on a device, and the most that it may take. Both are plain values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

TIMES = ("instructions", "cycles")
RESOURCES = ("ram", *TIMES, "bytes")
"""What is measured on an exported model. `Costs`, `Limits` and `Budget` have a field for each."""


@dataclass(frozen=True)
class Costs:
    """Bytes of flash, and where the target can tell, bytes of RAM and the time of a run.

    Attributes:
        busiest: The layer that takes the most of `"ram"`, and of each of the `TIMES`.
    """

    bytes: int
    ram: int | None = None
    instructions: int | None = None
    busiest: Mapping[str, str] = field(default_factory=dict)
    cycles: int | None = None

    def __getitem__(self, resource: str) -> int:
        return getattr(self, resource) or 0


@dataclass(frozen=True)
class Limits:
    """The most of each resource that has a limit, and the core that they are measured on."""

    bytes: int | None = None
    ram: int | None = None
    instructions: int | None = None
    cpu: str | None = None
    cycles: int | None = None

    def __getitem__(self, resource: str) -> int:
        return getattr(self, resource) or 0

    @property
    def resources(self) -> list[str]:
        """Those that have a limit."""
        return [name for name in RESOURCES if self[name]]

    @property
    def times(self) -> list[str]:
        """The same among the `TIMES`."""
        return [name for name in TIMES if self[name]]

    def exceeded_by(self, costs: Costs) -> list[str]:
        return [name for name in self.resources if costs[name] > self[name]]
