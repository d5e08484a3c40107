"""The many small cuts that follow the penalty on its way to the budget."""

from collections.abc import Iterable

import numpy as np

from keras_l0.pruning import selection
from keras_l0.pruning.cutting import Cutter


def trim(
    cutter: Cutter, scores: Iterable[np.ndarray], keep: int, least: int, weak: float, live: float
) -> int:
    """A quick cut to at most `keep` kernel entries. Returns how many then score above `live`.

    It also removes the units that depend only on entries that score `weak` or less, as long as
    `least` entries remain.
    """
    scores = cutter.scores(scores)
    selection.protect_best(scores)
    present, masks = cutter.present(), cutter.ranked(scores, keep, final=False)
    named, dead = cutter.named(scores), cutter.dead_units()
    strong = {key: masks[key] & (score > weak) for key, score in named.items()}
    folded = {}
    if dead and not dead.is_connected(masks):
        masks = present
    elif dead and cutter.reclaims and dead.is_connected(present | strong):
        units = dead.unit_masks(present | strong, kernels_too=True)
        fewer = masks | {key: masks[key] & (units.get(key, True) | strong[key]) for key in strong}
        tidied = dead.without_dead(fewer, kernels_too=True)
        left = [np.count_nonzero(tidied[key]) for key in named]
        if sum(left) >= least and all(left):
            masks, folded = tidied, dead.folded_biases(fewer, tidied)
    cutter.write(masks, folded)
    return sum(int(np.count_nonzero(masks.get(k, True) & (s > live))) for k, s in named.items())
