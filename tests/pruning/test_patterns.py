import keras
import numpy as np
import pytest
from keras import layers

import keras_l0
from keras_l0 import cli

X = np.random.default_rng(0).normal(size=(64, 4, 4, 3)).astype("float32")
Y = X.mean((1, 2))


def network():
    """The first kernel has three inputs, which no pattern here divides."""
    stack = [layers.Conv2D(8, 1, name="stem"), layers.Conv2D(8, 3, activation="relu")]
    head = [layers.Flatten(), layers.Dense(16, "tanh"), layers.Dense(3)]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack, *head])
    model.compile("adam", "mse")
    return model


def runs(model, length):
    """Each run of consecutive inputs of one output, as a row."""
    kernels = [w for w in model.get_weights()[2:] if w.ndim > 1]
    return np.concatenate([np.moveaxis(w, -2, -1).reshape(-1, length) for w in kernels])


def counts(model, length=4):
    return set(np.count_nonzero(runs(model, length), axis=1).tolist())


@pytest.mark.parametrize("method", ["global", "layerwise"])
@pytest.mark.parametrize(("n", "m"), [(2, 4), (1, 4), (3, 8)])
def test_n_of_m_keeps_the_largest_of_every_run_and_needs_no_ratio(n, m, method):
    model = network()
    before = np.abs(runs(model, m))
    report = keras_l0.prune(model, pattern=f"{n}:{m}", method=method)
    kept = before >= np.sort(before)[:, [-n]]
    np.testing.assert_array_equal(np.abs(runs(model, m)), before * kept)
    assert report.sparsity == 1 - n / m and model.get_weights()[0].all()
    ((name, reason),) = report.skipped
    assert name == "stem/kernel" and f"multiple of {m} inputs, and it has 3" in reason


def test_n_of_m_goes_further_with_a_ratio():
    model = network()
    assert 3 <= keras_l0.prune(model, pattern="2:4", compression=3).compression < 3.3
    assert counts(model) == {0, 1, 2}


def test_blocks_of_the_largest_sums_stay_whole():
    model = network()
    sums = np.abs(runs(model, 4)).sum(1)
    assert keras_l0.prune(model, pattern="1x4", sparsity=0.5).sparsity == 0.5
    assert counts(model) == {0, 4}
    np.testing.assert_array_equal(runs(model, 4).any(1), sums > np.median(sums))


@pytest.mark.parametrize("method", ["global", "layerwise", "random"])
def test_blocks_meet_a_compression(method):
    model = network()
    report = keras_l0.prune(model, pattern="1x4", compression=4, method=method)
    assert 4 <= report.compression < 4.7 and counts(model) == {0, 4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": "4:2"}, "`pattern` must be"),
        ({"pattern": "2x4", "sparsity": 0.5}, "`pattern` must be"),
        ({"pattern": (2, 4)}, "`pattern` must be"),
        ({"pattern": "1x4"}, "exactly one"),
        ({"pattern": "2:4", "sparsity": 0.25}, "by itself"),
        ({"pattern": "2:7"}, "multiple of 7"),
        ({"pattern": "1x8", "compression": 30}, "the highest is"),
    ],
)
def test_bad_patterns_change_nothing(options, message):
    model = network()
    with pytest.raises(ValueError, match=message):
        keras_l0.prune(model, **options)
    assert counts(model) == {4}


def follow_a_pruner(model, **goal):
    pruner = keras_l0.Pruner(model, end_step=3, **goal)
    for step in range(5):
        pruner.update(step)
    return model


def under(callback):
    def train(model, **goal):
        model.fit(X, Y, 16, 3, verbose=0, callbacks=[callback(**goal)])
        return model

    return train


def compress(model, **goal):
    return keras_l0.compress(model, X, Y, epochs=3, batch_size=16, verbose=0, **goal)


@pytest.mark.parametrize(
    "train", [follow_a_pruner, under(keras_l0.Pruning), under(keras_l0.AutoPruning), compress]
)
def test_training_ends_in_the_pattern_and_names_what_it_skips(train):
    with pytest.warns(UserWarning, match="left dense: stem/kernel"):
        halved = train(network(), pattern="2:4")
        blocks = train(network(), pattern="1x4", compression=3)
    assert counts(halved) == {2} and counts(blocks) == {0, 4}
    assert keras_l0.report(blocks).compression >= 3


def test_the_flag_needs_a_ratio_only_for_blocks(tmp_path):
    network().save(tmp_path / "m.keras")
    command = ["prune", str(tmp_path / "m.keras"), "-o", str(tmp_path / "p.keras"), "--pattern"]
    assert cli.main([*command, "2:4"]) == 0
    assert counts(keras.saving.load_model(tmp_path / "p.keras")) == {2}
    with pytest.raises(SystemExit, match="2"):
        cli.main([*command, "1x4"])
