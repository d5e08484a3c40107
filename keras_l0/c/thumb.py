"""Counts the Thumb instructions in a run of code, and estimates their cycles.

The cycles are those of Arm's manuals for memory with no wait states. Where a manual gives a range,
they are a middle value, and loads that the Cortex-M4 can overlap are not taken to.
"""

import struct
from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    """The cycles that a taken branch adds, and those of a store."""

    taken_branch: int
    store: int


M4, M0_PLUS = Timing(taken_branch=2, store=1), Timing(taken_branch=1, store=2)


def _short(code: int, timing: Timing) -> int:
    if code >> 12 == 0xC:  # LDM, STM
        return 1 + (code & 0xFF).bit_count()
    if code & 0xF600 == 0xB400:  # PUSH, POP
        return 1 + (code & 0x1FF).bit_count()
    if 0x4800 <= code < 0xA000:
        is_load = code < 0x5000 or (code >= 0x5600 if code < 0x6000 else code & 0x800)
        return 2 if is_load else timing.store
    return 1


def _long(first: int, second: int) -> int:
    if first & 0xFE40 == 0xE800:  # LDM, STM
        return 1 + second.bit_count()
    if first & 0xFE40 == 0xE840:  # LDRD, STRD
        return 3
    if first & 0xFE10 == 0xF810:  # other loads
        return 2
    return 7 if first & 0xFFD0 == 0xFB90 else 1  # SDIV, UDIV


def cost(code: bytes, timing: Timing) -> tuple[int, int]:
    """Instructions and cycles, without those of a taken branch at the end."""
    halves = iter(struct.unpack(f"<{len(code) // 2}H", code))
    cycles = [_long(x, next(halves)) if x >= 0xE800 else _short(x, timing) for x in halves]
    return len(cycles), sum(cycles)
