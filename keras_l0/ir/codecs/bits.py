"""Packs codes of any length into bytes."""

import numpy as np


def pack(codes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each code of up to 32 bits in turn, most significant bit first. Zeros fill the last byte."""
    ends = np.cumsum(lengths, dtype=np.int64)
    total, starts = int(ends[-1]) if len(ends) else 0, ends - lengths
    # A code lies within two words, and no two codes share a bit, so their sums are exact.
    placed = codes.astype(np.uint64) << ((64 - starts % 32 - lengths) % 64).astype(np.uint64)
    size = total // 32 + 2
    words = np.bincount(starts // 32, (placed >> np.uint64(32)).astype(float), size)
    words += np.bincount(starts // 32 + 1, placed.astype(np.uint32), size)
    return words.astype(">u4").view(np.uint8)[: -(-total // 8)]
