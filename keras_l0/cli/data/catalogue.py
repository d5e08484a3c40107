"""A set of tensorflow-datasets, streamed from its prepared files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_l0._utils.arrays import PartialShape
from keras_l0.cli.data.images import ImageInput
from keras_l0.cli.data.splits import Contents, InputsAndTargets, StreamedSplit
from keras_l0.model import internals

_SHUFFLED_BYTES = 2**27
_MOST_SHUFFLED = 10_000


@dataclass(frozen=True)
class _Records:
    dataset: Any

    def __len__(self) -> int:
        return len(self.dataset)

    def part(self, start: int, stop: int) -> "_Records":
        return _Records(self.dataset.take(stop).skip(start))

    def batches(self, size: int, shuffled: bool) -> Iterator[InputsAndTargets]:
        # The reader may be running on one of TensorFlow's shared threads, and waiting there.
        options = tf.data.Options()
        options.threading.private_threadpool_size = 2
        dataset = internals.untuned(self.dataset)
        if shuffled:
            each = 4 * (dataset.element_spec[0].shape.num_elements() or 1)
            buffer = int(np.clip(_SHUFFLED_BYTES // each, 1, _MOST_SHUFFLED))
            dataset = dataset.shuffle(buffer, seed=np.random.randint(2**31))
        return iter(dataset.batch(size).with_options(options).as_numpy_iterator())


def _resized(dataset: Any, shape: PartialShape | None) -> Any:
    """Photographs of many sizes get the model's."""
    spec = dataset.element_spec[0]
    if spec.shape.is_fully_defined():
        return dataset
    if spec.shape.rank != 3 or spec.dtype != tf.uint8:
        raise ValueError("its examples vary in size, which needs the Python API.")
    image_input = ImageInput.of(shape, tuple(next(iter(dataset))[0].shape))
    return dataset.map(lambda x, y: (image_input.arranged(x), y), num_parallel_calls=2)


def read(name: str, shape: PartialShape | None, labelled: bool) -> Contents:
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise ValueError(
            "there is no such file, and a data set's name needs tensorflow-datasets, which the "
            "`examples` extra installs."
        ) from None
    if not hasattr(tfds, "load"):  # It logs a failed import, and goes on.
        raise ValueError(
            "tensorflow-datasets fails to import. Beside TensorFlow 2.19 it needs "
            "pip install 'tensorflow-metadata<1.17'."
        )
    if re.split("[/:]", name)[0] not in tfds.list_builders(with_community_datasets=False):
        raise ValueError("there is no such file, and tensorflow-datasets has no such set.")
    # By default it keeps a set of up to 250 MB in memory.
    sets = tfds.load(name, as_supervised=True, read_config=tfds.ReadConfig(try_autocache=False))
    if "train" not in sets:
        raise ValueError("it has no 'train' split.")
    wanted = [x for x in ("train", "validation", "test")[: 3 if labelled else 1] if x in sets]
    return Contents({x: StreamedSplit(_Records(_resized(sets[x], shape))) for x in wanted})
