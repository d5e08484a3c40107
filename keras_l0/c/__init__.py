"""A compiler from an int8 `Program` to C99 that skips its zeros. It knows nothing of Keras.

`lower` makes a `Network` of steps, `compile` plans that within limits, and `files` writes it.
"""

from keras_l0.c.checking import Refused, read
from keras_l0.c.compiler import Compiled, OverLimit, compile, files, measure
from keras_l0.c.ends import is_scaling
from keras_l0.c.examples import from_batches as inputs_from
from keras_l0.c.examples import made_up as made_up_inputs
from keras_l0.c.header import MARK
from keras_l0.c.lowering import lower
from keras_l0.c.steps import Network

__all__ = [
    "MARK",
    "Compiled",
    "Network",
    "OverLimit",
    "Refused",
    "compile",
    "files",
    "inputs_from",
    "is_scaling",
    "lower",
    "made_up_inputs",
    "measure",
    "read",
]
