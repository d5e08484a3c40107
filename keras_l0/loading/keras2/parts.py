"""A layer of a Keras 2 file, beside what it has become."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

MODELS = ("Sequential", "Functional", "Model")


@dataclass(eq=False)
class Part:
    """Keeps the file's names and order, by which its weights are found."""

    name: str
    kind: str
    config: dict[str, Any]
    layer: Any = None
    """None for tensor arithmetic, and for a layer that no output depends on."""
    children: list["Part"] = field(default_factory=list)
    function: Callable[..., Any] | None = None
    """A `Lambda` layer's function, written in plain operations."""
    rewritten: bool = False
    """Whether a call took more than `layer(x)`, so that no `Sequential` can make it."""

    def walk(self) -> Iterator["Part"]:
        yield self
        for child in self.children:
            yield from child.walk()
