"""The usual augmentation of CIFAR."""

import math

import keras
import numpy as np

from examples.datasets import Data


def flipped_and_cropped(
    images: np.ndarray, random: np.random.Generator, margin: int | None = None
) -> np.ndarray:
    """Mirrors half of the images, and moves each by up to `margin`, or an eighth of its height."""
    _, height, width, _ = images.shape
    margin = height // 8 if margin is None else margin
    padded = np.pad(images, [(0, 0), (margin,) * 2, (margin,) * 2, (0, 0)], "reflect")
    corners = random.integers(0, 2 * margin + 1, (len(images), 2))
    directions = random.choice([1, -1], len(images))
    return np.stack(
        [
            image[top : top + height, left : left + width][:, ::direction]
            for image, (top, left), direction in zip(padded, corners, directions, strict=True)
        ]
    )


class Augmented(keras.utils.PyDataset):
    """The training set in shuffled, augmented batches."""

    def __init__(self, data: Data, batch_size: int, seed: int, margin: int | None = None) -> None:
        super().__init__(workers=2)
        self._data, self._batch_size, self._margin = data, batch_size, margin
        self._random = np.random.default_rng(seed)
        self.on_epoch_end()

    def __len__(self) -> int:
        return math.ceil(len(self._order) / self._batch_size)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        rows = self._order[index * self._batch_size :][: self._batch_size]
        random = np.random.default_rng([self._epoch_seed, index])
        images = flipped_and_cropped(self._data.x[rows], random, self._margin)
        return images, self._data.y[rows]

    def on_epoch_end(self) -> None:
        self._order = self._random.permutation(len(self._data.x))
        self._epoch_seed = int(self._random.integers(2**31))
