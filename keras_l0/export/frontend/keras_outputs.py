"""What the user's own model gives, for the file to be held against."""

import functools

import keras
import numpy as np
import tensorflow as tf

from keras_l0._utils.arrays import Outputs
from keras_l0._utils.precision import exact_float32
from keras_l0.errors import ExportError
from keras_l0.export.frontend import tracing
from keras_l0.export.frontend.inputs import Inputs

_VALUES_AT_ONCE = 2**20
"""Of the inputs. The layers of a network hold many times as many."""


@exact_float32()
def of(model: keras.Model, inputs: Inputs) -> Outputs:
    """What `predict` gives for the batches that the file will get, in turn after a reset."""
    size = inputs.batch_size
    count = len(inputs.examples[0])
    each = sum(x[0].size for x in inputs.examples)
    chunk = size if inputs.fixed_batch else int(np.clip(_VALUES_AT_ONCE // max(each, 1), 2, 32))
    states, step = tracing.first_states(model), functools.partial(tracing.step, model)
    if states:  # A stream takes a call for every batch, which is slow in eager mode.
        step = tf.function(lambda x, states: tracing.step(model, x, states))

    def run(start: int, chunk: int) -> list[np.ndarray]:
        batch = [keras.ops.convert_to_tensor(x[start : start + chunk]) for x in inputs.examples]
        result, states[:] = step(inputs.signature.nest(batch), list(states))
        outputs = map(np.asarray, keras.tree.flatten(result))
        return [y.astype(np.float32) if "float" in y.dtype.name else y for y in outputs]

    def batch_by_batch() -> Outputs:
        parts = [run(start, size) for start in range(0, count, size)]
        return [np.stack(x) for x in zip(*parts, strict=True)]

    try:
        if states:
            return batch_by_batch()
        first = run(0, size)
        parts = [run(start, chunk) for start in range(0, count, chunk)]
        joined = [np.concatenate(list(map(np.atleast_1d, x))) for x in zip(*parts, strict=True)]
        if all(
            y.size == one.size * (count // size)
            and np.allclose(
                y.ravel()[: one.size], one.ravel(), rtol=1e-3, atol=1e-5, equal_nan=True
            )
            for y, one in zip(joined, first, strict=True)
        ):
            return [y.reshape(-1, *one.shape) for y, one in zip(joined, first, strict=True)]
        # The model mixes the examples of a batch, so it has to see the file's batches.
        return batch_by_batch()
    except Exception as error:
        raise ExportError(
            f"Keras cannot run the model on the inputs to check it with. Pass real ones as "
            f"`samples`. The cause: {error}"
        ) from error
