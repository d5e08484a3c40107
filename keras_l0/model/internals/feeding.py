"""The `tf.data` pipelines that Keras builds around arrays, generators and a `PyDataset`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from keras.src.trainers.data_adapters.array_data_adapter import ArrayDataAdapter
from keras.src.trainers.data_adapters.generator_data_adapter import GeneratorDataAdapter
from keras.src.trainers.data_adapters.py_dataset_adapter import PyDatasetAdapter

_ADAPTERS = (ArrayDataAdapter, GeneratorDataAdapter, PyDatasetAdapter)


def untuned(dataset: Any) -> Any:
    """A `tf.data.Dataset` without the thread that tunes it.

    That thread sleeps between its rounds, for twice as long each time and up to a minute. At the
    end of an epoch TensorFlow wakes it first, and marks it as cancelled second. If it runs in
    between, as it can on a shared core, it goes back to sleep, and the next epoch waits for it.
    """
    import tensorflow as tf

    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


@contextmanager
def untuned_feeding() -> Iterator[None]:
    """Has `fit` and `evaluate` build `untuned` pipelines, which have nothing to gain by tuning.

    A user's own dataset may well gain, so it is left as it is.
    """
    originals = {adapter: adapter.get_tf_dataset for adapter in _ADAPTERS}
    try:
        for adapter, original in originals.items():
            adapter.get_tf_dataset = _then_untuned(original)
        yield
    finally:
        for adapter, original in originals.items():
            adapter.get_tf_dataset = original


def _then_untuned(make: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **kwargs: untuned(make(*args, **kwargs))
