"""A compiler from an int8 `Program` to C99 that skips its zeros. It knows nothing of Keras.

`lower` makes a `Network` of steps, `compile` plans that within limits, and `files` writes it.
`docs/internals/c-compiler.md` follows each of them.
"""

from keras_l0.c.budget_costs import budget_costs
from keras_l0.c.compiler import Compiled, OverLimit, compile, files, measure
from keras_l0.c.lowering import lower
from keras_l0.c.measuring.end_values import from_batches as inputs_from
from keras_l0.c.measuring.end_values import made_up as made_up_inputs
from keras_l0.c.measuring.toolchain import require_cpu
from keras_l0.c.network import Network
from keras_l0.c.reading import read
from keras_l0.c.refusals import Refused
from keras_l0.c.rewrites.float_ends import is_scaling
from keras_l0.c.rules.weighted import FEWEST_PIXELS
from keras_l0.c.writing.header import MARK

__all__ = [
    "FEWEST_PIXELS",
    "MARK",
    "Compiled",
    "Network",
    "OverLimit",
    "Refused",
    "budget_costs",
    "compile",
    "files",
    "inputs_from",
    "is_scaling",
    "lower",
    "made_up_inputs",
    "measure",
    "read",
    "require_cpu",
]
