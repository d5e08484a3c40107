"""The controller, the schedules and the search for a ratio, without a model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_l0.training import max_drop as search
from keras_l0.training.methods import steering


@given(st.integers(2, 10**8), st.floats(1e-4, 1), st.integers(1, 5000))
def test_the_masks_trail_the_wanted_count_down_to_the_budget(size, share, steps):
    budget = max(round(size * share), 1)
    points = np.linspace(0, 1, 101)
    wanted = [steering.wanted_live(size, budget, progress) for progress in points]
    allowed = [steering.allowed(size, budget, progress, steps) for progress in points]
    assert wanted == sorted(wanted, reverse=True) and allowed == sorted(allowed, reverse=True)
    assert wanted[-1] == budget and (np.array(allowed) >= np.floor(wanted)).all()
    boosts = [steering.boost(size, budget, progress) for progress in points]
    assert boosts[0] == pytest.approx(1) and boosts == sorted(boosts) and boosts[-1] <= 3


def test_a_short_fit_leaves_little_to_its_final_cut():
    assert [steering.allowed(10**5, 1000, 0.68, steps) for steps in (200, 10**4)] == [1100, 3000]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("needed", [0.01, 3])
def test_the_controller_finds_the_strength_at_any_scale_of_the_loss(unit, needed):
    controller, live = steering.Controller(), 1000.0
    for _ in range(150):
        l0 = controller.update(round(live), 1000, unit, steps=50, share=1 / 200)
        live += 0.3 * (1000 * (needed * unit / 1000 / l0) ** 0.7 - live)  # A lagging network.
    assert live == pytest.approx(1000, rel=0.05)


def test_a_kernels_scale_follows_its_large_weights_only():
    kernel = np.array([3e-20, -3e-20, 0, 0, 1e-23], "float32")
    assert steering.kernel_scale(kernel) == pytest.approx(3e-20, rel=1e-4, abs=0)
    assert steering.kernel_scale(np.zeros(3)) == 0


@pytest.mark.parametrize("limit", [1.1, 3, 20, 90, 400, 5000])
def test_the_search_ends_near_the_highest_ratio_that_passes(limit):
    trials = []
    while (ratio := search.next_ratio(trials, highest=450)) is not None:
        trials.append(search.Trial(ratio, 0, ratio <= limit))
    best = max((trial.compression for trial in trials if trial.passed), default=1)
    assert len(trials) <= search.MOST_TRIALS
    assert min(limit, 450) / 1.5 < best <= min(limit, 450)
