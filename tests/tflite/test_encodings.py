"""The sparse encoder, the weight quantizer and the folding of convolutions, without a model."""

import itertools

import keras
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_l0.ir.codecs import bitmask, csr, huffman
from keras_l0.tflite import int8_weights
from keras_l0.tflite.passes import fold_columns as folding


@st.composite
def arrays(draw):
    shape = draw(st.lists(st.sampled_from([1, 2, 3, 7, 300]), min_size=2, max_size=4))
    shape = [min(size, 7) if 300 in shape[:i] else size for i, size in enumerate(shape)]
    random = np.random.default_rng(draw(st.integers(0, 99)))
    density = draw(st.sampled_from([0, 0.01, 0.3, 1]))
    return (random.normal(size=shape) * (random.random(shape) < density)).astype("float32")


def decode(stored, shape):
    """The format's definition, read off one level at a time."""
    paths = [()]
    for level in stored.levels:
        paths = [
            (*path, int(index))
            for parent, path in enumerate(paths)
            for index in (
                range(level.size)
                if level.indices is None
                else level.indices[level.segments[parent] : level.segments[parent + 1]]
            )
        ]
    result = np.zeros([shape[axis] for axis in stored.order], stored.values.dtype)
    result[tuple(zip(*paths, strict=True))] = stored.values
    return result.transpose(np.argsort(stored.order))


@settings(max_examples=30)
@given(arrays())
def test_the_smallest_encoding_decodes_and_no_other_is_smaller(array):
    best = csr.encode(array)
    np.testing.assert_array_equal(decode(best, array.shape), array)
    assert len(best.values)
    mixes = [mix for mix in itertools.product((False, True), repeat=array.ndim) if any(mix)]
    layouts = itertools.product(itertools.permutations(range(array.ndim)), mixes)
    assert csr.nbytes(best) == min(csr.nbytes(csr.in_layout(array, *layout)) for layout in layouts)


@settings(max_examples=30)
@given(arrays(), st.sampled_from([bitmask, csr, huffman]), st.sampled_from(["float32", "int8"]))
def test_every_codec_gives_its_array_back(array, codec, dtype):
    dtype = "int8" if codec is huffman else dtype
    array = (30 * array).clip(-127, 127).astype(dtype)
    encoded = codec.encode(array)
    np.testing.assert_array_equal(codec.decode(encoded, array.shape, array.dtype), array)
    if codec is huffman:  # Within a bit of the entropy, beside its header and tables.
        counts = np.unique(array, return_counts=True)[1]
        entropy = -counts @ np.log2(counts / array.size) / 8
        assert entropy < codec.nbytes(encoded) <= entropy + array.size / 8 + 4 * len(counts) + 24
    else:
        assert codec.nbytes(encoded) >= np.count_nonzero(array) * array.itemsize


def test_indices_widen_at_the_limits_of_their_types():
    for last, dtype in [(255, "uint8"), (256, "uint16"), (65535, "uint16"), (65536, "int32")]:
        array = np.zeros((1, last + 1), "float32")
        array[0, last] = 1
        indices = csr.in_layout(array, (0, 1), (False, True)).levels[1].indices
        assert (indices.dtype, list(indices)) == (dtype, [last])


@given(arrays(), st.sampled_from([None, 0]))
def test_int8_keeps_zeros_and_is_within_half_a_step(array, axis):
    values, scales = int8_weights.to_int8(array, axis)
    scales = scales.scales.reshape(-1, *[1] * (array.ndim - 1))
    assert not values[array == 0].any()
    assert (np.abs(values * scales - array) <= 0.501 * scales).all()


def test_channels_of_unlike_scale_get_scales_of_their_own():
    array = np.random.default_rng(0).normal(size=(4, 50))
    assert not int8_weights.needs_channel_scales(array, 0)
    assert int8_weights.needs_channel_scales(array * [[1], [1], [1], [0.01]], 0)


def test_a_folded_convolution_computes_the_same():
    def convolve(x, kernel, stride, padding):
        return keras.ops.conv(x, kernel.transpose(1, 2, 3, 0), (1, stride), padding).numpy()

    random, folded = np.random.default_rng(0), 0
    cases = itertools.product((12, 13), range(1, 8), (1, 2, 3), ("valid", "same"), (2, 3, 4))
    for width, taps, stride, padding, factor in cases:
        x, kernel = (random.random(shape, "f") for shape in [(1, 3, width, 2), (3, 2, taps, 2)])
        y = convolve(x, kernel, stride, padding)
        wide = folding.fold(
            kernel, folding.Columns(width, y.shape[2], stride, padding == "same"), factor
        )
        if wide is not None:
            folded += 1
            z = convolve(x.reshape(1, 3, -1, wide.shape[3]), wide, 1, padding)
            np.testing.assert_allclose(z.reshape(y.shape), y, rtol=1e-5)
    assert folded > 50
