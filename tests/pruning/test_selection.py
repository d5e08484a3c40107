import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from keras_l0.pruning import schedules, selection
from keras_l0.pruning.schedules import Follower, Goal

# Few distinct values, so that ties are everywhere.
score_lists = st.lists(
    arrays("float32", array_shapes(max_side=6), elements=st.integers(0, 4)), min_size=1, max_size=4
)


@given(score_lists, st.floats(0, 1), st.floats(0, 1))
def test_global_masks_equal_a_stable_sort(scores, most, share):
    joined = np.concatenate([score.ravel() for score in scores])
    most = round(most * len(joined))
    keep = round(share * most)
    masks = selection.GlobalRanking(scores, most).masks(keep)
    kept = np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))
    assert list(kept) == sorted(np.argsort(-joined, kind="stable")[:keep])


@given(score_lists, st.floats(0, 1))
def test_layerwise_masks_are_exact_and_empty_nothing(scores, share):
    size = sum(score.size for score in scores)
    keep = max(len(scores), round(share * size))
    masks = selection.LayerwiseRanking(scores, keep).masks(keep)
    assert sum(mask.sum() for mask in masks) == keep
    for score, mask in zip(scores, masks, strict=True):
        assert 1 <= mask.sum() <= np.ceil(score.size * keep / size)
        assert score[mask].min() >= score[~mask].max(initial=0)


def test_pruned_entries_never_return():
    scores = [np.array([selection.PRUNED, 0.0, 2.0, selection.PRUNED])]
    assert list(selection.GlobalRanking(scores, 3).masks(3)[0]) == [False, True, True, False]


@given(st.floats(0, 0.999), st.integers(0, 50), st.integers(0, 300))
def test_a_ramp_rises_and_arrives_exactly(sparsity, begin, length):
    target = Goal(sparsity=sparsity)
    assert schedules.ramp(begin - 1, begin, begin + length) is None
    steps = range(begin, begin + length + 2)
    path = [target.part_way(schedules.ramp(s, begin, begin + length)).sparsity for s in steps]
    assert np.all(np.diff(path) >= -1e-12)
    assert path[-2:] == [sparsity] * 2
    assert len(set(path)) <= schedules.UPDATES + 1


@given(st.integers(1, 20), st.integers(1, 30))
def test_a_follower_sees_updates_among_skipped_steps(frequency, stride):
    follower = Follower(lambda step: (step % frequency == 0, step / 1000))
    for step in range(0, 200, stride):
        assert follower.sparsity(step) == pytest.approx((step - step % frequency) / 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sparsity": 90}, "pass sparsity=0.9"),
        ({"compression": 0.9}, "sparsity=0.9.*pass compression=10"),
        ({"compression": float("nan")}, "at least 1"),
        ({"sparsity": 1}, r"\[0, 1\)"),
        ({}, "exactly one"),
        ({"sparsity": 0.5, "compression": 2}, "exactly one"),
    ],
)
def test_bad_targets_say_what_was_meant(arguments, message):
    with pytest.raises(ValueError, match=message):
        Goal(**arguments)


@given(
    st.lists(st.sampled_from([0, 0, 1, 1, 1, 2, 30]), min_size=1, max_size=300), st.integers(0, 600)
)
def test_the_search_spends_all_of_the_budget_that_it_can(prices, budget):
    costs = np.cumsum(prices).tolist()
    keep = selection.most_within(budget, 0, len(costs) - 1, costs.__getitem__)
    assert costs[keep] == max((cost for cost in costs if cost <= budget), default=costs[0])
