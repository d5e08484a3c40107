"""Seeded small models with the faults of real data. The files are scored here, by other rules.

A file that is plainly bad must not pass in silence, and one that is plainly good must not be
refused. Between the two either answer is right, so the bounds here lie outside export's own.
"""

import warnings

import keras
import numpy as np
import pytest
from export.tools import run_file
from keras import layers

import keras_l0

COUNT = 300


def raw_inputs(random, width):
    """Standard columns, and the same as a sensor gives them: with offsets and unlike scales."""
    scales = 10 ** random.uniform(-2, 2.5, width) if random.random() < 0.6 else np.ones(width)
    offsets = scales * random.choice([0, 0, 5, 300], width) * (random.random() < 0.6)
    return (random.normal(size=(COUNT, width)) * scales + offsets).astype("f"), scales, offsets


def random_case(seed):
    """A model, its job, its usual inputs, and samples that may hold a stray value."""
    random, width = np.random.default_rng(seed), 2 + seed % 5
    keras.utils.set_random_seed(seed)
    x, scales, offsets = raw_inputs(random, width)
    job = ("values", "alarms", "classes")[seed % 3]
    stack = [layers.Normalization(mean=offsets, variance=scales**2)]
    stack += [layers.Dense(12, random.choice(["relu", "tanh"])) for _ in range(random.integers(3))]
    last = layers.Dense(random.integers(2 if job == "classes" else 1, 6))
    model = keras.Sequential([keras.Input((width,)), *stack, last])
    y = np.asarray(model(x))
    if job == "values":
        gain = 10 ** random.uniform(-2, 2.5, y.shape[1]) / y.std(0)
        shift = gain * y.std(0) * random.choice([0, 0, 500], y.shape[1])
    else:  # Some alarms and classes are rare.
        gain = 4 / y.std(0)
        shift = -np.array([np.quantile(c, random.choice([0.5, 0.96])) for c in (gain * y).T])
    last.set_weights([last.get_weights()[0] * gain, shift])
    if job != "values":
        model.add(layers.Activation("sigmoid" if job == "alarms" else "softmax"))
    samples = x.copy()
    if random.random() < 0.4:
        column = random.integers(width)
        samples[random.integers(COUNT), column] += 3000 * scales[column]
    return model, job, x, samples


def score(job, got, wanted):
    """Whether the outputs are plainly bad, and whether they are plainly good."""
    errors = np.sqrt(np.mean((got - wanted) ** 2, axis=0)) / np.maximum(wanted.std(0), 1e-9)
    if job == "values":
        return errors.max() > 0.3, errors.max() < 0.4
    if job == "alarms":
        clear = np.concatenate([wanted > 0.7, wanted < 0.3], axis=1)
        right = (got > 0.5) == (wanted > 0.5)
        same, right = right.mean(), np.tile(right, 2)
    else:
        clear, right = wanted > 0.7, (got.argmax(1) == wanted.argmax(1))[:, None]
        same = right.mean()
    recalls = ((clear & right).sum(0) / clear.sum(0).clip(1))[clear.sum(0) >= 5]
    worst = recalls.min(initial=1)
    return same < 0.9 or worst < 0.5, same > 0.9 and worst > 0.7 and errors.max() < 0.5


def outcome(model, path, samples, **form):
    """What export said. Even a refused file is then written, so that it can be scored."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        try:
            keras_l0.export_tflite(model, path, samples=samples, **form)
        except keras_l0.ExportError:
            assert not path.exists()
            keras_l0.export_tflite(model, path, samples=samples, tolerance=10, **form)
            return "refused"
    return "warned" if any("The file's output" in str(x.message) for x in said) else "silent"


@pytest.mark.parametrize(
    "seed", [*range(18), *(pytest.param(x, marks=pytest.mark.slow) for x in range(18, 150))]
)
def test_no_bad_file_passes_in_silence_and_no_good_one_is_refused(path, seed):
    model, job, x, samples = random_case(seed)
    wanted = np.asarray(model(x))
    for int8_io in (False, True):
        said = outcome(model, path, samples, quantize="int8", int8_io=int8_io)
        is_bad, is_good = score(job, run_file(path, x), wanted)
        assert not (is_bad and said == "silent")
        assert not (is_good and said == "refused")
        assert int8_io or not is_bad, "With float32 ends, every fault here can be mended."
        path.unlink()


def wide_case(seed):
    """A model and 6,000 of its inputs, sorted by size. They or the outputs are skewed."""
    random, width = np.random.default_rng(seed), 2 + seed % 3
    keras.utils.set_random_seed(seed)
    job = ("classes", "amounts")[seed % 2]
    x = random.normal(size=(6000, width))
    if job == "classes" and random.random() < 0.7:
        x = np.exp(random.uniform(0.5, 2) * x)
    x = (x * np.repeat(random.choice([1, 4]) ** np.arange(3), 2000)[:, None]).astype("f")
    hidden = layers.Dense(12, "relu" if job == "classes" else "tanh")
    last = layers.Dense(3 if job == "classes" else 1)
    model = keras.Sequential([keras.Input((width,)), hidden, last])
    y = np.asarray(model(x))
    middle = np.median(y, axis=0)
    gain = (4 if job == "classes" else random.uniform(0.2, 1.5)) / np.median(abs(y - middle), 0)
    gain = gain if job == "classes" else np.minimum(gain, 6 / np.abs(y - middle).max())
    last.set_weights([last.get_weights()[0] * gain, -middle * gain])
    model.add(layers.Activation("softmax" if job == "classes" else "exponential"))
    return model, job, x


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(x, marks=pytest.mark.slow) for x in range(12, 60))]
)
def test_nor_with_sorted_streams_and_wide_ranges(path, seed):
    model, job, x = wide_case(seed)
    samples, unseen = np.delete(x, np.s_[::4], axis=0), x[::4]

    def stream():
        return (samples[i : i + 20] for i in range(0, len(samples), 20))

    said = outcome(model, path, stream, quantize="int8", int8_io=seed % 4 > 1)
    got, wanted = run_file(path, unseen), np.asarray(model(unseen))
    if job == "classes":
        wrong = np.mean(got.argmax(axis=1) != wanted.argmax(axis=1))
        is_bad, is_good = wrong > 0.025, wrong < 0.007
    else:
        gaps = np.abs(got / wanted - 1)
        is_bad, is_good = np.mean(gaps > 0.3) > 0.07, gaps.max() < 0.15
    assert not (is_bad and said == "silent")
    assert not (is_good and said != "silent")
