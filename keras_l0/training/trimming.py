"""The many small cuts that follow the penalty on its way to the budget."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_l0.model.weights import Layers
from keras_l0.pruning import selection
from keras_l0.pruning.cutting import Cutter


class Trimmer(Cutter):
    """A `Cutter` whose dead units give their budget to the next largest entries."""

    def __init__(self, model: keras.Model, layers: Layers = None) -> None:
        super().__init__(model, layers=layers, reclaim=True)

    def trim(self, keep: int, scales: Sequence[float], dead: float, live: float, least: int) -> int:
        """A quick cut on the way to a target. Returns how many kernel entries are then live.

        It leaves at most `keep` kernel entries, and removes the units that depend only on
        entries below `dead` of their kernel's scale, as long as `least` entries remain. An entry
        is live above `live` of that scale.
        """
        scores = self._scores(scales)
        selection.protect_best(scores)
        present = self._present()
        masks = present | self._named(selection.GlobalRanking(scores, keep).masks(keep))
        if self._graph:
            idle = self._idle()
            strong = self._named([masks[k] & (s > dead) for k, s in self._named(scores).items()])
            if not idle.is_connected(masks):
                masks = present
            elif idle.is_connected(present | strong):
                units = idle.unit_masks(present | strong, kernels_too=True)
                fewer = masks | {k: masks[k] & (units.get(k, True) | strong[k]) for k in strong}
                tidied = idle.without_dead(fewer, kernels_too=True)
                left = [np.count_nonzero(tidied[key]) for key in self._keys]
                if sum(left) >= least and all(left):
                    self._fold(idle, fewer, tidied)
                    masks = tidied
        self._write(masks)
        above = (masks.get(key, True) & (s > live) for key, s in self._named(scores).items())
        return sum(int(np.count_nonzero(mask)) for mask in above)
