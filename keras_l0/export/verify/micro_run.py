"""Runs a finished program in TFLite Micro, for its outputs and its arena."""

from typing import NamedTuple

from keras_l0.agreement.difference import compare
from keras_l0.errors import ExportError
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.targets import Finished
from keras_l0.export.verify.against_model import OwnRun
from keras_l0.tflite import arena, micro

_BATCHES = 100
"""The reference kernels are slow, and LiteRT has run all the samples by then."""


class MicroRun(NamedTuple):
    """Without the interpreter there is only a note."""

    own_run: OwnRun | None = None
    arena_bytes: int | None = None
    notes: tuple[str, ...] = ()


def run(finished: Finished, inputs: Inputs) -> MicroRun:
    has_twin = finished.runnable is not finished.program
    if not micro.is_installed():
        note = "Not run in TFLite Micro: install the `tflite-micro` package for that."
        twin = " Its dense twin was checked in LiteRT, and its encoding by our own decoder."
        return MicroRun(notes=(note + twin * has_twin,))
    programs = [finished.program, finished.runnable][: 1 + has_twin]
    outputs, measured = micro.run(programs, inputs.batches(_BATCHES))
    if compare(outputs[0], outputs[-1]).largest > 0:
        raise ExportError(
            "In TFLite Micro the file with sparse weights does not compute what the dense one "
            "does, so nothing was written. Pass sparse=False."
        )
    return MicroRun(OwnRun(outputs[0], _BATCHES), measured + arena.for_cmsis_nn(finished.program))
