"""Writes arrays and structs into flash, and remembers what each is called."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_l0.c.steps import Array, Buffer, Function, Place, Record
from keras_l0.c.typed import type_name
from keras_l0.c.writing import header


def array(name: str, values: np.ndarray) -> list[str]:
    count = {1: 16, 2: 12, 4: 8}[values.itemsize]
    spell: Callable[[Any], str] = "0x{:08X}".format if values.dtype == np.uint32 else str
    if values.dtype == np.float32:
        count, spell = 5, header.real
    items = list(map(spell, values.tolist()))
    rows = (", ".join(items[at : at + count]) for at in range(0, len(items), count))
    opening = f"static const {type_name(values.dtype)} {name}[{len(items)}] L0_FLASH = {{"
    return [opening, *(f"    {row}," for row in rows), "};"]


class Constants:
    """Those that the source has so far."""

    def __init__(self) -> None:
        self.names: dict[object, str] = {}

    def define(self, part: object, prefix: str) -> list[str]:
        """The lines for this part of a call, if it is a constant that no earlier step has."""
        part = part.buffer if isinstance(part, Place) else part
        if part in self.names:
            return []
        if isinstance(part, Buffer) and part.data is not None:
            return array(self._name(part, f"{prefix}_constant"), part.data)
        if isinstance(part, Array):
            return array(self._name(part, f"{prefix}_{part.role}"), part.values)
        if isinstance(part, Record):
            name = self._name(part, f"{prefix}_settings")
            opening = f"static const {part.type} {name} L0_FLASH = {{"
            fields = (f"    {self.spell(x)}, /* {key} */" for key, x in part.fields.items())
            return [opening, *fields, "};"]
        return []

    def spell(self, value: object) -> str:
        if isinstance(value, tuple):
            return f"{{{', '.join(map(str, value))}}}"
        if isinstance(value, Function):
            return value.name
        if isinstance(value, Array | Record):
            return "&" * isinstance(value, Record) + self.names[value]
        return header.real(value) if isinstance(value, float) else str(value)

    def _name(self, part: object, name: str) -> str:
        self.names[part] = f"{name}{len(self.names)}" if name in self.names.values() else name
        return self.names[part]
