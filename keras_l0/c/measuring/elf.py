"""Reads what the emulator needs from a 32-bit, little-endian ELF file."""

import struct
from dataclasses import dataclass

_SYMBOLS, _ALLOCATED, _FUNCTION = 2, 2, 2


@dataclass(frozen=True)
class Image:
    """A program as it lies in flash, from address `start` on."""

    start: int
    content: bytes
    functions: dict[str, int]


def read(elf: bytes) -> Image:
    (table,) = struct.unpack_from("<I", elf, 32)
    entry_size, count = struct.unpack_from("<HH", elf, 46)
    sections = [struct.unpack_from("<7I", elf, table + i * entry_size) for i in range(count)]
    loaded, functions = {}, {}
    for _, kind, flags, address, offset, size, link in sections:
        if flags & _ALLOCATED and size:
            loaded[address] = elf[offset : offset + size]
        if kind == _SYMBOLS:
            names = sections[link][4]
            for name, value, _, info in struct.iter_unpack("<IIIB3x", elf[offset : offset + size]):
                if info & 15 == _FUNCTION:
                    text = elf[names + name : elf.index(0, names + name)].decode()
                    functions[text] = value & ~1  # The lowest bit only marks Thumb code.
    start, content = min(loaded), b""
    for address in sorted(loaded):
        content = content.ljust(address - start, b"\0") + loaded[address]
    return Image(start, content, functions)
