"""Every way of handing over samples gives the same examples."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorflow as tf
from helpers import X, Y, mlp, subclassed
from keras import layers

from keras_l0.model.samples import Samples

slices = tf.data.Dataset.from_tensor_slices


class Pages(keras.utils.PyDataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return X[8 * index : 8 * index + 8], Y[8 * index : 8 * index + 8]


def one_buffer():
    buffer = np.empty((1, 10))
    for row in X:
        buffer[:] = row
        yield buffer


SOURCES = {
    "array": lambda: X,
    "float64": lambda: X.astype("float64"),
    "tensor": lambda: tf.constant(X),
    "numbers": X.tolist,
    "list of one array": lambda: [X],
    "list of examples": lambda: list(X),
    "list of batches": lambda: [[row[None]] for row in X],
    "labelled": lambda: (X, Y),
    "dictionary": lambda: {"anything": X},
    "frame": lambda: pd.DataFrame(X),
    "scipy": lambda: scipy.sparse.coo_matrix(X),
    "dataset": lambda: slices(X).batch(7),
    "unbatched dataset": lambda: slices(X),
    "weighted dataset": lambda: slices((X, Y, Y[:, 0])).batch(7),
    "labelled unbatched dataset": lambda: slices((X, Y)),
    "PyDataset": Pages,
    "generator": lambda: ((X[i : i + 4], Y[i : i + 4]) for i in range(0, 64, 4)),
    "generator with one buffer": one_buffer,
    "function": lambda: lambda: ([row[None]] for row in X),
    "function with keys": lambda: lambda: (("serving_default", {"x": x[None]}) for x in X),
    "RepresentativeDataset": lambda: tf.lite.RepresentativeDataset(one_buffer),
}


@pytest.fixture(scope="module")
def models():
    return mlp(), subclassed()


@pytest.mark.parametrize("kind", SOURCES)
def test_each_source_gives_the_same_batches_on_every_pass(models, kind):
    for model in models:
        samples = Samples(model, SOURCES[kind](), 1000)
        batches = list(samples.nested(24))
        assert [(len(x), x.dtype) for x in batches] == [(n, np.float32) for n in (24, 24, 16)]
        np.testing.assert_array_equal(np.concatenate(batches), X)
        np.testing.assert_array_equal(samples.arrays()[0], X)


def test_a_limit_spreads_over_arrays_and_ends_a_stream(models):
    np.testing.assert_array_equal(Samples(models[0], X, 2).arrays()[0], X[[0, -1]])
    np.testing.assert_array_equal(Samples(models[0], Pages(), 16).arrays()[0][8:], X[-8:])
    assert len(Samples(models[0], slices(X).repeat().batch(9), 100).arrays()[0]) == 100
    assert len(Samples(models[0], itertools.cycle(X), 100).arrays()[0]) == 100


def test_a_stream_is_read_only_as_far_as_it_is_used(models):
    read = []
    samples = Samples(models[0], lambda: (read.append(1) or row for row in X), 1000)
    next(samples.batches(4))
    assert len(read) <= 5


def test_several_inputs_by_name_position_or_column():
    inputs = [keras.Input((1,), name="z"), keras.Input((1,), dtype="int32", name="a")]
    model = keras.Model(inputs, layers.Concatenate()(inputs))
    z, a = X[:, 0], np.arange(64)
    named = {"a": a, "z": z, "unused": X}
    for source in (
        [z, a],
        (z, a),
        ([z, a], Y),
        named,
        pd.DataFrame({"a": a, "z": z}),
        slices(((z, a), Y)).batch(5),
        slices((named, Y)),
        lambda: ([z[i : i + 1, None], a[i : i + 1, None]] for i in range(64)),
    ):
        first, second = Samples(model, source, 1000).arrays()
        np.testing.assert_array_equal(first, z[:, None])
        np.testing.assert_array_equal(second, a[:, None].astype("int32"), strict=True)
    for source, message in [
        ({"z": z}, r"inputs \['z', 'a'\]"),
        ([z, a[:3]], "as many examples"),
        ([z, z], "whole numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            Samples(model, source, 1000)


def test_a_frame_may_mix_types():
    frame = pd.DataFrame({"a": [0.5, 2], "b": [True, False], "c": pd.array([3, 4], "Int64")})
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    assert Samples(model, frame, 9).arrays()[0].tolist() == [[0.5, 1, 3], [2, 0, 4]]
    with pytest.raises(ValueError, match="Encode or drop"):
        Samples(model, frame.assign(b=["yes", "no"]), 9)


def test_examples_of_several_lengths_are_batched_apart():
    model = keras.Sequential([keras.Input((None, 2)), layers.Dense(1)])
    samples = Samples(model, [np.ones((length, 2)) for length in (3, 3, 5, 3)], 9)
    assert [x.shape[:2] for x in samples.nested(4)] == [(2, 3), (1, 5), (1, 3)]
    assert samples.arrays()[0].shape == (3, 3, 2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (X[:0], "is empty"),
        ([], "is empty"),
        (iter(()), "is empty"),
        ("data.npz", "Received: a str"),
        (X[:, :3], r"must have shape \('N', 10\). Received: \(64, 3\)"),
        (X * np.inf, "finite"),
    ],
)
def test_a_bad_source_is_named(models, source, message):
    with pytest.raises(ValueError, match=message):
        Samples(models[0], source, 1000)
