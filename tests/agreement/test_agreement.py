"""The verdict on an output, from arrays alone."""

import numpy as np
import pytest
from export.tools import normal

from keras_l0.agreement import outputs
from keras_l0.agreement.outputs import OutputKind

NOISE = np.random.default_rng(1).normal(size=(400, 4)).astype("float32")


def judged(got, wanted, kind=OutputKind.VALUES):
    return outputs.judge(got[:, None], wanted[:, None], kind, np.zeros(len(got), bool))[0]


def softmax(x):
    return np.exp(x) / np.exp(x).sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("share", "verdict"), [(0.05, "good"), (0.3, "worse"), (1, "useless")])
def test_a_small_column_far_from_zero_is_held_to_its_own_spread(share, verdict):
    wanted = normal(400, 4) * [100, 100, 0.1, 100] + [0, 0, 1013, 0]
    found = judged(wanted + NOISE * [0, 0, 0.1 * share, 0], wanted)
    assert (found.verdict, found.column) == (verdict, 2)
    assert found.error == pytest.approx(share, rel=0.1)


def test_an_alarm_that_never_fires_is_useless_though_it_is_mostly_right():
    wanted = np.where(np.arange(400)[:, None] % 50 == 0, 0.9, 0.01)
    found = judged(np.minimum(wanted, 0.45), wanted, OutputKind.CHANCES)
    assert (found.verdict, found.same_decisions, found.worst_class) == ("useless", 0.98, 0)


def test_a_lost_rare_class_is_useless():
    logits = 3 * normal(400, 4) - [0, 0, 0, 100]
    logits[:8, 3] = 12
    found = judged(
        softmax(np.minimum(logits, [99, 99, 99, -9])), softmax(logits), OutputKind.CHANCES
    )
    assert (found.verdict, found.same_decisions, found.worst_class) == ("useless", 0.98, 0)


def test_a_class_that_the_samples_lack_and_a_constant_are_no_faults():
    chances = softmax(3 * normal(400, 4) - [0, 0, 0, 20])
    assert judged(np.round(chances * 256) / 256, chances, OutputKind.CHANCES).verdict == "good"
    values = normal(400, 4) * [1, 1, 1, 0] + [0, 0, 0, 0.7]
    assert judged(np.round(values * 30) / 30 + 0.01, values).verdict == "good"


def test_a_nan_in_the_file_is_an_error_and_one_in_the_model_is_left_out():
    wanted, spoiled = normal(400, 4), normal(400, 4)
    spoiled[7, 1] = np.nan
    assert judged(spoiled, wanted).verdict == "useless"
    assert judged(wanted, spoiled).error == 0


def test_labels_are_counted():
    wanted = np.arange(400)[:, None] % 5
    assert judged(wanted, wanted, OutputKind.LABELS).verdict == "good"
    assert judged(wanted % 2, wanted, OutputKind.LABELS).same_decisions == 0.4


@pytest.mark.parametrize(("changed", "verdict"), [(4, "good"), (8, "worse")])
def test_changed_decisions_are_told_from_one_and_a_half_in_a_hundred(changed, verdict):
    wanted = normal(400, 4)
    got, ordered = wanted.copy(), np.sort(wanted, axis=1)
    rows = np.argsort(ordered[:, -1] - ordered[:, -2])[:changed]
    got[rows, wanted[rows].argmax(axis=1)] = ordered[rows, -2] - 1e-4
    found = judged(got, wanted, OutputKind.LOGITS)
    assert (found.verdict, found.same_decisions) == (verdict, 1 - changed / 400)


def test_noise_that_changed_no_decision_by_luck_is_told():
    wanted = normal(400, 4)
    got = wanted + 0.08 * NOISE
    same = got.argmax(axis=1) == wanted.argmax(axis=1)
    assert same.mean() < 0.97
    found = judged(got[same], wanted[same], OutputKind.LOGITS)
    assert (found.verdict, found.same_decisions) == ("worse", 1)


def test_a_positive_output_of_wide_range_is_held_to_its_own_size():
    wanted = 10 ** np.linspace(0, 4, 400)[:, None]
    rounded = judged(np.round(wanted / 40) * 40, wanted)
    assert (rounded.verdict, rounded.relative_error) == ("worse", 1) and rounded.error < 0.01
    scaled = judged(1.02 * wanted, wanted)
    assert scaled.verdict == "good" and scaled.relative_error == pytest.approx(0.02)
    assert judged(wanted - 100, wanted - 100).relative_error is None


@pytest.mark.parametrize(("count", "verdict"), [(2, "good"), (10, "worse")])
def test_many_clipped_strays_are_no_faults_of_the_data(count, verdict):
    wanted, strays = normal(400, 1, 1), np.arange(400) < count
    wanted[strays] = 50
    assert (
        outputs.judge(wanted.clip(max=4), wanted, OutputKind.VALUES, strays)[0].verdict == verdict
    )
