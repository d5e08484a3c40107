"""Every encoding of weights comes back through its decoder in C, under the sanitizers."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from c import runs
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_l0.c import fixed_point, kernel_files
from keras_l0.c.weights import encodings, entropy
from keras_l0.c.weights.encodings import ENCODINGS
from keras_l0.c.weights.matrix import Matrix


@pytest.fixture(scope="module")
def decoders(tmp_path_factory):
    runs.need("gcc")
    folder = tmp_path_factory.mktemp("decoders")
    kernels = kernel_files.in_order(f"weights_{encoding.name}" for encoding in ENCODINGS)
    texts = [*map(kernel_files.text, kernels), Path(__file__).with_name("decoders.c").read_text()]
    (folder / "main.c").write_text("\n".join(["#include <stdint.h>", *texts]))
    names = ",".join(f"l0_decode_{encoding.name}" for encoding in ENCODINGS)
    command = ["gcc", *runs.SANITIZED, "-DL0_UNUSUAL_ROWS", f"-DDECODERS={names}", "main.c"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "a.out"


@st.composite
def layers(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    random = np.random.default_rng(draw(st.integers(0, 999)))
    count, length = pick(5, 1, 20), pick(70, 9, 1, 600, 2500)
    weights = np.rint(random.laplace(pick(0, 0, 5), pick(2, 1e-3, 0.5, 40, 500), (count, length)))
    weights *= random.random(weights.shape) < pick(0.3, 1, 0.03, 0.002)
    weights[random.random(count) < 0.2] = 0
    biases = random.integers(-(most := pick(5000, 1, 2**31)), most, count)
    multipliers = random.integers(2**30, 2**31, pick(count, 1)) + np.zeros(count, int)
    shifts = random.integers(*pick((4, 9), (7, 8), (-30, 32)), count)
    weights = weights.clip(-128, 127).astype(np.int8)
    return Matrix(weights, biases, multipliers, shifts, pick(-128, 3, 127))


@pytest.mark.parametrize("encoding", ENCODINGS, ids=lambda encoding: encoding.words)
@settings(max_examples=40)
@given(layers())
def test_the_decoder_gives_each_row_back(decoders, encoding, rows):
    stream, (count, length) = encodings.for_convolution(rows, encoding), rows.weights.shape
    sizes = [ENCODINGS.index(encoding), count, length, stream.longest, stream.tables.nbytes]
    given = np.uint32([*sizes, len(stream.data)]), stream.tables, stream.data
    printed = subprocess.check_output([decoders], input=b"".join(x.tobytes() for x in given))
    weights, sums = np.zeros_like(rows.weights), np.arange(-40_000, 40_000, 7)
    for line in printed.splitlines():
        row, head, bias, multiplier, *pairs = map(int, line.split())
        weights[row, pairs[::2]] = pairs[1::2]
        assert bool(head) == bool(pairs) and sum(map(abs, pairs[1::2])) <= encodings.LANE_LIMIT
        assert bias == (rows.biases if head else rows.results(rows.biases))[row]
        if head:
            assert (head & 63) - 32 == rows.shifts[row]
            got, wanted = (
                outputs(sums, x, rows.shifts[row], rows.zero_point)
                for x in (multiplier, rows.multipliers[row])
            )
            np.testing.assert_array_equal(got, wanted)
    np.testing.assert_array_equal(weights, rows.weights)


def outputs(sums, multiplier, shift, zero):
    return fixed_point.saturate(fixed_point.rescale(sums, multiplier, shift) + zero)


@given(
    st.integers(2**30, 2**31 - 1) | st.sampled_from([2**30, 3 * 2**29, 2**31 - 1]),
    st.integers(1, 8),
    st.integers(-128, 127),
)
def test_a_shortened_multiplier_gives_the_same_output_for_every_sum(multiplier, shift, zero):
    (short,), spare = fixed_point.shortened(np.array([multiplier]), np.array([shift]), zero)
    sums = np.arange(-(2 ** (shift + 9)), 2 ** (shift + 9))
    assert np.array_equal(*(outputs(sums, x, shift, zero) for x in (short, multiplier)))
    assert short % 2**spare == 0 and spare >= 2


@pytest.mark.parametrize("ratio", [0.3, 0.5, 0.8, 0.97])
def test_a_code_is_near_the_entropy_and_within_its_length(ratio):
    counts = np.ceil(1e6 * ratio ** np.arange(256))
    _, lengths = entropy.best_code(counts, 15).spell(np.arange(256))
    assert lengths.max() <= 15 and (0.5**lengths).sum() <= 1
    assert counts @ lengths < -counts @ np.log2(counts / counts.sum()) + 0.2 * counts.sum()


def test_one_symbol_takes_no_bits():
    assert entropy.best_code(np.array([50]), 10).spell(np.zeros(1, int))[1] == [0]
