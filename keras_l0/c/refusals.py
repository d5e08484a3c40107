"""How a file is refused: what the rules raise, and the message that the user gets for it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.errors import ExportError
from keras_l0.ir import Op

_WAY_OUT = (
    'Replace what is named, or try `export_tflite`: target="micro" has a few more operators, and '
    "LiteRT many."
)


class Inconsistent(Exception):
    """An operator contradicts itself. The message continues "Layer ...: "."""


class Unsupported(Exception):
    """An operator is sound, and the C has no kernel for it."""


class Refused(ExportError):
    """The same, as the user gets it: with each layer's name, and a Keras model's way out."""

    def __init__(self, causes: str) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        return f"{self.causes} {_WAY_OUT}"


def cause(subject: str, reason: object) -> str:
    return f"{subject} cannot be compiled to C: {reason}."


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{printable(name)}'" for name in dict.fromkeys(names))


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Turns what goes wrong inside into an `ExportError` about this part of the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Unsupported, OverflowError) as error:
        raise Refused(cause(subject, error)) from error
    except Inconsistent as error:
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {error}.") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, MemoryError) as error:
        # NumPy checks the views that the rules take.
        problem = "its shapes and settings do not fit together"
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {problem}.") from error


def layer_name(op: Op, number: int) -> str:
    """The Keras layer's name, which a converter leaves in paths such as "model/conv/Relu;..."."""
    if op.layers:
        return op.layer
    for tensor in (*op.outputs[:1], *(x for x in op.inputs[1:2] if x.is_constant)):
        path = tensor.name.split(";")[-1].partition("/ReadVariableOp")[0].split("/")
        path = path[:-1] if path[-2:-1] in (["Tensordot"], ["convolution"], ["Conv1D"]) else path
        if len(path) > 1 and path[-2]:
            return printable(path[-2])[:80]
    return f"{printable(op.kind.lower())[:40]}_{number}"


def subject(op: Op, number: int) -> str:
    """How a message names an operator."""
    return f"Layer '{printable(layer_name(op, number))}' ({printable(op.kind)[:40]})"


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise Inconsistent(problem)
