"""Collects all that keeps a graph from being compiled, so that one refusal names it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.c import refusals
from keras_l0.c.rules import movement
from keras_l0.errors import ExportError
from keras_l0.ir import Graph, Op, Tensor

NO_KERNEL = "there is no kernel for this operator"
_CONVERSIONS = ("QUANTIZE", "DEQUANTIZE")


class _Blocker(NamedTuple):
    """A `follower` is only in the way because a neighbour is not in int8."""

    layer: str
    kind: str
    reason: str
    is_follower: bool


class Blockers:
    def __init__(self, graph: Graph) -> None:
        self._has_int8 = any(tensor.dtype == np.int8 for tensor in graph.computed())
        self._inputs: list[tuple[Tensor, str]] = []
        self._layers: list[_Blocker] = []

    @contextmanager
    def at_input(self, tensor: Tensor) -> Iterator[None]:
        try:
            with refusals.blaming(f"Input '{printable(tensor.name)[:80]}'"):
                yield
        except refusals.Refused as error:
            self._inputs.append((tensor, error.causes))

    @contextmanager
    def at(self, op: Op, number: int) -> Iterator[None]:
        try:
            with refusals.blaming(refusals.subject(op, number)):
                yield
        except refusals.Refused as error:
            reason, kind = str(error.__cause__), printable(op.kind)[:40]
            moves_floats = op.kind in movement.RULES and all(x.is_float for x in op.outputs)
            bridges = op.kind in _CONVERSIONS and any(x.is_float for x in op.inputs + op.outputs)
            # With no int8 at all, the inputs' type is the cause, and every layer would repeat it.
            follows = bridges or moves_floats or not self._has_int8
            layer = refusals.layer_name(op, number)
            self._layers.append(_Blocker(layer, kind, reason, follows and reason != NO_KERNEL))
        except ExportError:
            if not (self._inputs or self._layers):  # After a refusal, shapes may be unsettled.
                raise

    def refuse(self) -> None:
        """Raises if anything is in the way."""
        lacking = {x.layer for x in self._layers if x.reason == NO_KERNEL}
        own = [
            x
            for x in self._layers
            if x.reason == NO_KERNEL or not (x.is_follower or x.layer in lacking)
        ]
        # A float32 input is fine once the layers that read it are in int8.
        causes = [text for x, text in self._inputs if not (own and self._has_int8 and x.is_float)]
        if causes := _sentences(own if own or causes else self._layers) + causes:
            raise refusals.Refused(" ".join(causes))


def _named(layer: str, kinds: list[str]) -> str:
    is_plain = layer.rpartition("_")[0].upper() == "".join(kinds)
    return refusals.listed([layer]) + f" ({', '.join(kinds)})" * (not is_plain)


def _sentences(blockers: list[_Blocker]) -> list[str]:
    """One for each reason."""
    kinds: dict[str, dict[str, dict[str, None]]] = {}
    for x in blockers:
        kinds.setdefault(x.reason, {}).setdefault(x.layer, {})[x.kind] = None
    found = []
    for reason, layers in kinds.items():
        names = (_named(name, list(x)) for name, x in layers.items())
        several = len(layers) > 1
        subject = f"Layer{'s' * several} {', '.join(names)}"
        found.append(refusals.cause(subject, f"for each, {reason}" if several else reason))
    return found
