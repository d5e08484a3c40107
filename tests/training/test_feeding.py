"""No epoch of ours can wait for tf.data's tuning thread, because its pipelines have none."""

import keras
import pytest
import tensorflow as tf
from helpers import X, Y, mlp

import keras_l0

pytestmark = pytest.mark.fast


@pytest.fixture
def tuned(monkeypatch):
    """For each pipeline that `fit` or `evaluate` reads, whether it is tuned."""
    found, strategy = [], type(tf.distribute.get_strategy())
    distribute = strategy.experimental_distribute_dataset

    def spy(self, dataset, *args):
        found.append(dataset.options().autotune.enabled is not False)
        return distribute(self, dataset, *args)

    monkeypatch.setattr(strategy, "experimental_distribute_dataset", spy)
    return found


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return X[index::4], Y[index::4]


@pytest.mark.parametrize("data", [lambda: (X, Y), lambda: (Batches(),)], ids=["arrays", "batches"])
def test_compress_tunes_none_and_leaves_keras_as_it_was(data, tuned):
    model = mlp()
    keras_l0.compress(model, *data(), compression=2, epochs=2, verbose=0, validation_data=(X, Y))
    assert len(tuned) >= 2 and not any(tuned)
    model.fit(*data(), verbose=0)
    assert tuned[-1]


def test_a_curve_tunes_none(tuned):
    keras_l0.compression_curve(mlp(), X, Y, ratios=[2], fine_tune={"x": X, "y": Y}, verbose=False)
    assert tuned == [False, False]


def test_a_users_dataset_keeps_its_tuning(tuned):
    dataset = tf.data.Dataset.from_tensor_slices((X, Y)).batch(16).prefetch(tf.data.AUTOTUNE)
    keras_l0.compress(mlp(), dataset, compression=2, epochs=2, verbose=0)
    assert any(tuned)
