"""What a set of masks leaves to pay for. Pure NumPy: masks go in, and a number comes out."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

MaskSet = dict[int, np.ndarray]
"""Masks by the `id` of their weights. A weight that is not in it is whole."""
Cut = tuple[MaskSet, dict[int, np.ndarray]]
"""Masks, and new values for some weights."""
Count = Callable[[MaskSet], int]


class Quota(NamedTuple):
    cost: Count
    most: int

    def spare(self, masks: MaskSet) -> int:
        return self.most - self.cost(masks)


def nonzeros(sizes: Mapping[int, int]) -> Count:
    """Counts the entries of these weights that may be non-zero. A zero that trains counts."""
    return lambda masks: sum(
        int(np.count_nonzero(masks[key])) if key in masks else size for key, size in sizes.items()
    )
