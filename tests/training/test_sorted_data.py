"""Whatever is measured on training data sees all of it, though it is sorted by class."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_l0.training import data
from keras_l0.training.batch_norm import Refresher

LABELS = np.repeat(np.arange(4), 1500)
X = (np.random.default_rng(0).normal(size=(6000, 2)) + 5 * LABELS[:, None]).astype("float32")
DATASET = tf.data.Dataset.from_tensor_slices((X, LABELS)).batch(50)
ARGUMENTS = {
    "arrays": lambda: {"x": X, "y": LABELS},
    "dataset": lambda: {"x": DATASET},
    "repeated": lambda: {"x": DATASET.repeat(), "steps_per_epoch": 120},
    "generator": lambda: {"x": (pair for pair in DATASET.as_numpy_iterator())},
}

pytestmark = [
    pytest.mark.parametrize("kind", ARGUMENTS),
    pytest.mark.filterwarnings("error::UserWarning"),
]


def normalizing():
    return keras.Sequential([keras.Input((2,)), keras.layers.BatchNormalization()])


def train(kind, fit_args):
    """Reads a generator to its end, as `fit` would. It must still have every example."""
    if kind == "generator":
        np.testing.assert_array_equal(np.concatenate([x for x, _ in fit_args["x"]]), X)


def test_normalization_is_measured_on_every_class(kind):
    refresher = Refresher(model := normalizing(), ARGUMENTS[kind]())
    train(kind, refresher.fit_args)
    refresher.refresh(model)
    np.testing.assert_allclose(model.layers[0].moving_mean, X.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(model.layers[0].moving_variance, X.var(axis=0), rtol=0.06)


def test_samples_have_every_class(kind):
    samples, fit_args = data.samples(normalizing(), ARGUMENTS[kind](), 400)
    train(kind, fit_args)
    np.testing.assert_allclose(samples.arrays()[0].mean(axis=0), X.mean(axis=0), rtol=0.05)


def test_the_outcome_is_measured_on_every_class(kind):
    read, fit_args = data.peeked(ARGUMENTS[kind]())
    train(kind, fit_args)
    labels = np.concatenate([y for _, y in data.labelled(read, 400)])
    np.testing.assert_allclose(np.bincount(labels) / len(labels), 0.25, atol=0.02)
