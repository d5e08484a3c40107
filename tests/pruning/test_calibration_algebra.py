"""The pure parts of a calibrated cut, against slow and literal versions of themselves."""

import numpy as np
import pytest

from keras_l0._utils.spool import Spool
from keras_l0.pruning.calibration import algebra, removals

RANDOM = np.random.default_rng(0)


def problem(inputs, outputs=3):
    x = RANDOM.normal(size=(400, inputs)) @ (np.eye(inputs) + RANDOM.normal(size=(inputs,) * 2) / 4)
    return np.corrcoef(x.T) + 0.01 * np.eye(inputs), RANDOM.normal(size=(inputs, outputs))


def best_fit(matrix, weights, left):
    fitted = np.zeros_like(weights)
    fitted[left] = np.linalg.solve(matrix[np.ix_(left, left)], (matrix @ weights)[left])
    return fitted


def greedy(matrix, weights, channels):
    def loss(gone):
        change = best_fit(matrix, weights, ~np.isin(channels, gone)) - weights
        return np.sum(change * (matrix @ change))

    gone, losses = [], {}
    while waiting := [x for x in np.unique(channels) if x >= 0 and x not in gone]:
        cost, chosen = min((loss([*gone, x]) - loss(gone), x) for x in waiting)
        losses[chosen] = max([cost, *losses.values()])
        gone.append(chosen)
    return [losses[x] for x in sorted(losses)]


def test_weight_losses_follow_the_greedy_removals():
    matrix, kernel = problem(60, 2)  # More inputs than are removed at once.
    got = removals.exact(matrix[None], kernel[None].astype("float32"))[0]
    wanted = [greedy(matrix, column, np.arange(60)) for column in kernel.T]
    np.testing.assert_allclose(got.T, wanted, rtol=2e-3, atol=1e-6)


def test_channel_losses_follow_the_greedy_removals():
    matrix, kernel = problem(12)
    channels = np.array([7, 7, 2, 2, 2, -1, 5, 5, 9, -1, 7, 3])
    names, losses = algebra.channel_losses(matrix, kernel, channels)
    assert list(names) == [2, 3, 5, 7, 9]
    np.testing.assert_allclose(losses, greedy(matrix, kernel, channels), rtol=1e-6)


def test_of_two_equal_inputs_one_is_free_and_the_other_is_not():
    matrix = np.array([[[1.001, 1], [1, 1.001]]])
    losses = removals.exact(matrix, np.array([[[1.0], [1.1]]], "float32"))
    assert losses.ravel() == pytest.approx([0, 2.1**2], abs=0.01)


def test_a_refit_is_each_output_s_least_squares():
    matrix, kernel = problem(30, 5)
    keep = RANDOM.random(kernel.shape) < 0.5
    keep[:, 0] = False
    got = algebra.refit(matrix[None], (matrix @ kernel)[None], kernel[None], keep[None])[0]
    wanted = [best_fit(matrix, w, left) for w, left in zip(kernel.T, keep.T, strict=True)]
    np.testing.assert_allclose(got.T, wanted, atol=2e-3)


def test_moments_keep_their_digits_far_from_zero():
    x = (RANDOM.normal(size=(1, 3000, 4)) @ RANDOM.normal(size=(4, 4)) + 1e4).astype("float32")
    shares, moments = RANDOM.random(3000).astype("float32"), algebra.Moments(centred=True)
    for part in np.split(np.arange(3000), 6):
        moments.add(shares[part], x[:, part])
    matrix, _, scale = moments.system(np.zeros((1, 4, 1)))
    wanted = np.cov(x[0].T.astype(float), aweights=shares, ddof=0)
    np.testing.assert_allclose((matrix * scale * scale.swapaxes(1, 2))[0], wanted, rtol=0.01)
    np.testing.assert_allclose(moments.means()[0][0, 0], np.average(x[0], 0, shares), rtol=1e-5)


def test_sketches_add_up_to_the_products_of_all_rows():
    rows = (RANDOM.normal(size=(2, 4000, 3)) @ RANDOM.normal(size=(2, 3, 3))).astype("float32")
    sketch = sum(algebra.sketch(part, RANDOM) for part in np.split(rows, 4, axis=1))
    wanted = rows.swapaxes(1, 2) @ rows
    np.testing.assert_allclose(sketch.swapaxes(1, 2) @ sketch, wanted, atol=0.2 * wanted.max())


def test_spans_cover_everything_and_part_no_channel():
    assert algebra.spans(90, 40, 9) == [slice(0, 27), slice(27, 63), slice(63, 90)]
    assert algebra.spans(5, 64, 9) == algebra.spans(5, 64) == [slice(0, 5)]


def test_a_spool_goes_to_disk_beyond_its_memory_and_cleans_up(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    spool, arrays = Spool(memory=100), [np.arange(10.0), np.arange(12.0).reshape(3, 4).T]
    first, second = map(spool.put, arrays)
    assert np.array_equal(second(), arrays[1]) and len(list(tmp_path.glob("*/*"))) == 1
    del first, second
    third = spool.put(arrays[1])
    assert third() is arrays[1] and not list(tmp_path.glob("*/*"))
    spool.close()
    assert not list(tmp_path.iterdir())


def test_an_output_that_is_solved_early_stays_solved():
    """Its residual would otherwise shrink until it underflows, and its weights then explode."""
    random = np.random.default_rng(0)
    x = (
        random.normal(size=(2000, 256))
        * np.geomspace(1, 1e-3, 256)
        @ random.normal(size=(256, 256))
    )
    matrix = (np.corrcoef(x.T) + 1e-3 * np.eye(256))[None].astype("float32")
    kernel = 1e-3 * random.normal(size=(1, 256, 1024)).astype("float32")
    keep = random.random(kernel.shape) < np.geomspace(0.002, 0.9, 1024)
    side = matrix @ kernel
    left = (side - matrix @ algebra.refit(matrix, side, kernel, keep)) * keep
    assert np.abs(left).max() < 1e-3 * np.abs(side).max()


@pytest.mark.parametrize("share", [0.5, 0.75])
def test_a_cut_by_the_staged_losses_lies_between_the_exact_one_and_magnitude(share):
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 96)) * np.geomspace(1, 0.03, 96) @ random.normal(size=(96, 96))
    matrix = (np.corrcoef(x.T) + 0.01 * np.eye(96))[None].astype("float32")
    kernel = (random.normal(size=(1, 96, 32)) * np.geomspace(1, 3, 32)).astype("float32")

    def loss(scores):
        keep = scores > np.quantile(scores, share)
        change = algebra.refit(matrix, matrix @ kernel, kernel, keep) - kernel
        return np.sum(change * (matrix @ change))

    staged = loss(removals.staged(matrix, kernel))
    assert staged < 2.2 * loss(removals.exact(matrix, kernel))
    assert staged < 0.8 * loss(np.abs(kernel))


def test_few_rows_give_the_same_equations_as_their_products():
    x, kernel = (
        RANDOM.normal(size=(2, 12, 30)).astype("float32") + 3,
        RANDOM.normal(size=(2, 30, 4)),
    )
    shares, kernel, found = RANDOM.random(12).astype("float32"), kernel.astype("float32"), []
    for keeps_rows in (False, True):
        moments = algebra.Moments(True, keeps_rows)
        for part in np.split(np.arange(12), 2):
            moments.add(shares[part], x[:, part], x[:, part] @ kernel)
        matrix, side, scale = moments.system(kernel)
        found.append(np.concatenate([matrix @ kernel, side, scale], -1))
    np.testing.assert_allclose(*found, atol=1e-3)
