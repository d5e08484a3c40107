"""Counts the instructions in a straight run of machine code, and estimates their cycles.

The cycles are those of Arm's manuals for memory with no wait states: DDI 0439 for the Cortex-M4,
DDI 0337 for the M3 and DDI 0484 for the M0+. Where a manual gives a range, they are a middle value.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_SP, _PC = 13, 15


class _Instruction(NamedTuple):
    """`addresses` are the registers that make its address, and `results` those that it sets."""

    kind: str = "other"
    results: tuple[int, ...] = ()
    addresses: tuple[int, ...] = ()
    words: int = 0


@dataclass(frozen=True)
class Timing:
    """A core's rules. Any instruction that they do not name takes one cycle.

    Attributes:
        taken_branch: What that adds.
        is_pipelined: Whether loads overlap, and an address must be ready a cycle early.
        products: The cycles of a multiply-add, of a long product and of a long multiply-add.
    """

    taken_branch: int
    is_pipelined: bool
    products: tuple[int, int, int] = (1, 1, 1)

    def cycles(self, code: bytes) -> int:
        """Without those of a taken branch at the end."""
        instructions = list(_decoded(code))
        return sum(map(self._cycles, [_Instruction(), *instructions], instructions))

    def _cycles(self, before: _Instruction, now: _Instruction) -> int:
        if now.kind in _PRODUCTS:
            return self.products[_PRODUCTS.index(now.kind)]
        if now.kind == "divide":
            return 7
        if not self.is_pipelined:
            return 1 + now.words + (now.kind in ("load", "store", "call") or _PC in now.results)
        follows_load = before.kind == "load"
        waits = any(register in before.results for register in now.addresses)
        if now.kind == "load":
            return (1 if follows_load and not waits else 2) + (waits and not follows_load)
        if now.kind == "store":
            return 1 + (len(now.addresses) > 1 and not follows_load) + waits
        return 1 + now.words + waits


_PRODUCTS = ("multiply-add", "long product", "long multiply-add")
M0_PLUS = Timing(taken_branch=1, is_pipelined=False)
M3 = Timing(taken_branch=2, is_pipelined=True, products=(2, 4, 5))
M4 = Timing(taken_branch=2, is_pipelined=True)


def thumb_instructions(code: bytes) -> int:
    return sum(1 for _ in _decoded(code))


def riscv_instructions(code: bytes) -> int:
    count = at = 0
    while at < len(code):
        count, at = count + 1, at + (4 if code[at] & 3 == 3 else 2)
    return count


def _decoded(code: bytes) -> Iterator[_Instruction]:
    halves = iter(struct.unpack(f"<{len(code) // 2}H", code))
    return (_long(x, next(halves)) if x >= 0xE800 else _short(x) for x in halves)


def _listed(mask: int) -> tuple[int, ...]:
    return tuple(register for register in range(16) if mask >> register & 1)


def _single(is_load: int, register: int, *addresses: int) -> _Instruction:
    return (
        _Instruction("load", (register,), addresses)
        if is_load
        else _Instruction("store", (), addresses)
    )


def _several(is_load: int, registers: tuple[int, ...], base: int) -> _Instruction:
    return _Instruction("several", registers if is_load else (), (base,), len(registers))


def _short(code: int) -> _Instruction:
    low, middle, high, is_load = code & 7, code >> 3 & 7, code >> 8 & 7, code & 0x800
    if 0x2800 <= code < 0x3000 or code >> 6 in (0x108, 0x10A, 0x10B) or code >> 8 in (0x45, 0x47):
        return _Instruction()  # CMP, TST, CMN, BX
    if code < 0x2000 or 0x4000 <= code < 0x4400 or code >> 8 in (0xB2, 0xBA):
        return _Instruction(results=(low,))
    if code < 0x4000 or code >> 12 == 0xA:
        return _Instruction(results=(high,))
    if code < 0x4800:  # ADD and MOV with high registers
        return _Instruction(results=(low | code >> 4 & 8,))
    if code < 0x5000:
        return _single(True, high, _PC)
    if code < 0x6000:
        return _single(code >= 0x5600, low, middle, code >> 6 & 7)
    if code < 0x9000:
        return _single(is_load, low, middle)
    if code < 0xA000:
        return _single(is_load, high, _SP)
    if code >> 8 == 0xB0:
        return _Instruction(results=(_SP,))
    if code & 0xF600 == 0xB400:  # PUSH, POP
        return _several(is_load, _listed(code & 0xFF | (code & 0x100) << 7), _SP)
    return _several(is_load, _listed(code & 0xFF), high) if code >> 12 == 0xC else _Instruction()


def _long(first: int, second: int) -> _Instruction:
    base, is_load, target, result = first & 15, first & 0x10, second >> 12, second >> 8 & 15
    if first & 0xFE40 == 0xE800:  # LDM, STM
        return _several(is_load, _listed(second), base)
    if first & 0xFE40 == 0xE840:  # LDRD, STRD
        return _several(is_load, (target, result), base)
    if first & 0xFE00 == 0xF800:
        has_index = not first & 0x80 and base != _PC and not second & 0xFC0
        return _single(is_load, target, base, *[second & 15] * has_index)
    if first & 0xF800 == 0xF000 and second & 0x8000:
        return _Instruction("call" if second & 0x4000 else "other")
    if first & 0xFFD0 == 0xFB90:
        return _Instruction("divide", (result,))
    if first & 0xFF80 == 0xFB80:
        return _Instruction(_PRODUCTS[2 if first & 0x40 else 1], (target, result))
    if first & 0xFFF0 == 0xFB00 and target != _PC:
        return _Instruction(_PRODUCTS[0], (result,))
    return _Instruction(results=(result,) * (result != _PC))
