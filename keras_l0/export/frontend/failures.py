"""Says which layer a model fails to convert at, and why."""

import re

import keras

from keras_l0 import ir
from keras_l0._utils import quiet
from keras_l0.errors import ExportError
from keras_l0.export.frontend.names import Scopes
from keras_l0.ir import cells, codes

_WAY_OUT = (
    "Replace it, or export the part of the model without it. If an input has a size of None, "
    "fixing that size may also help."
)


def require_builtin(program: ir.Program) -> None:
    known = {*codes.OPERATORS, cells.RECURRENT}
    if missing := [op for _, op in program.ops() if op.kind not in known]:
        layers = [op.layer for op in missing if op.layers]
        raise ExportError(_lacking(sorted({op.kind for op in missing}), layers))


def explain(model: keras.Model, scopes: Scopes | None, log: str) -> str:
    """From an error of the trace, or from the converter's log, which ends in a dump of a graph."""
    log = quiet.without_colour(log)
    operations = sorted(set(re.findall(r"'tf\.(\w+)' op", log)))
    errors = [line for line in log.splitlines() if "error:" in line]
    if scopes is None:
        # Keras quotes the innermost layer's class, and then the cause.
        classes = re.findall(r"when calling (\w+)\.call\(\)", log)
        layers = [x.name for x in model.layers if type(x).__name__ in classes]
        text = log.rpartition(".call().")[2].partition("Arguments received")[0]
        cause = " ".join(text.split())[-400:]
    else:
        layers = scopes.layers_in(re.findall(r'"([^"\s]+/[^"\s]+)"', "\n".join(errors)))
        layers = layers or scopes.around(operations) or scopes.around(["While", "StatelessWhile"])
        if operations:
            return _lacking(operations, layers)
        cause = (errors or [log.strip().partition("\n")[0]])[0].rpartition("error:")[2]
        cause = re.sub(r"^\s*loc\(.*\): ", "", cause).strip()[:400]
    return (
        f"Model {model.name!r} does not convert to TFLite{_place(layers)}: "
        f"{cause.rstrip('.')}. {_WAY_OUT}"
    )


def _lacking(operations: list[str], layers: list[str]) -> str:
    return (
        f"TFLite has no builtin operator for {', '.join(operations)}{_place(layers)} as the model "
        f"uses it. {_WAY_OUT}"
    )


def _place(layers: list[str]) -> str:
    return f" (in layer {', '.join(map(repr, dict.fromkeys(layers)))})" if layers else ""
