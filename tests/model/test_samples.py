"""Every way of handing over samples gives the same examples."""

import itertools
import tracemalloc
from types import SimpleNamespace

import keras
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorflow as tf
from helpers import X, Y, mlp, subclassed
from keras import layers

import keras_l0
from keras_l0.model import drawing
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


NUMBERED = np.arange(4000, dtype="float32")[:, None] * np.ones(10, "float32")


class NumberedPages(keras.utils.PyDataset):
    def __len__(self):
        return 200

    def __getitem__(self, index):
        return NUMBERED[20 * index : 20 * index + 20]


@pytest.mark.filterwarnings("error:Only the first")
@pytest.mark.parametrize(
    "source",
    [
        lambda: NUMBERED,
        lambda: slices(NUMBERED).batch(32),
        lambda: slices(NUMBERED).batch(7).filter(lambda _: True),
        lambda: iter(NUMBERED),
        lambda: lambda: ([row[None]] for row in NUMBERED),
        NumberedPages,
    ],
    ids=["array", "dataset", "unknown length", "generator", "function", "PyDataset"],
)
def test_a_limit_draws_evenly_from_the_whole_source(models, source):
    rows = Samples(models[0], source(), 200).arrays()[0][:, 0].astype(int)
    assert len(set(rows)) == 200
    for classes in (rows // 400, rows % 10):  # Sorted, or taking turns.
        assert np.abs(np.bincount(classes, minlength=10) - 20).max() <= 4


def test_a_smaller_draw_from_samples_is_that_from_their_source(models):
    again = Samples(models[0], Samples(models[0], iter(NUMBERED), 500), 50)
    np.testing.assert_array_equal(again.arrays(), Samples(models[0], NUMBERED, 50).arrays())


def test_an_endless_stream_is_left_and_says_how_far_it_was_read(models, monkeypatch):
    monkeypatch.setattr(drawing, "_ENDLESS_EXAMPLES", 6000)
    monkeypatch.setattr(drawing, "_ENDLESS_BATCHES", 10)
    with pytest.warns(UserWarning, match="first 6,000 examples"):
        samples = Samples(models[0], slices(NUMBERED).repeat().batch(100), 100)
    assert samples.count == 100 and "6,000" in samples.note
    assert samples.arrays()[0].max() > 3800


def test_a_slow_stream_is_left_when_the_time_is_up(models, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(drawing, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with pytest.warns(UserWarning, match="first 40 examples"):
        assert Samples(models[0], itertools.cycle(X), 10).count == 10


def test_memory_does_not_grow_with_the_stream():
    model = keras.Sequential([keras.Input((1000,)), layers.Dense(1)])
    tracemalloc.start()
    try:
        Samples(model, (np.ones((50, 1000), "float32") for _ in range(400)), 100)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4e6  # The stream has 80 MB.


def test_a_model_with_a_state_gets_unbroken_runs_from_all_over():
    model = keras.Sequential([keras.Input((1, 10), batch_size=1), layers.GRU(2, stateful=True)])
    rows = Samples(model, iter(NUMBERED[:, None]), 800).arrays()[0][:, 0, 0]
    assert rows[-1] > 3500 and np.mean(np.diff(rows) == 1) > 0.95


def test_a_data_loader_gives_labels_in_a_list(models):
    class DataLoader:
        def __iter__(self):
            return ([X[i : i + 8], Y[i : i + 8]] for i in range(0, 64, 8))

    for model in models:
        np.testing.assert_array_equal(Samples(model, DataLoader(), 100).arrays()[0], X)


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


def test_nothing_writes_to_the_arrays_that_samples_are_views_of():
    (x := X.copy()).flags.writeable = False
    keras_l0.prune(mlp(), sparsity=0.5, samples=x, verbose=False)
    keras_l0.prune_neurons(mlp(), 0.25, samples=x, verbose=False)
    assert np.shares_memory(Samples(mlp(), x, len(x)).arrays()[0], x)
    np.testing.assert_array_equal(x, X)
