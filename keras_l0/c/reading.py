"""Reads a `.tflite` file that may be foreign or damaged."""

from keras_l0 import ir
from keras_l0.errors import ExportError


def read(content: bytes, name: str) -> ir.Program:
    if content[4:8] != b"TFL3":
        raise ExportError(f"'{name}' is not a TFLite file: it lacks the format's mark, TFL3.")
    try:
        program = ir.read(content)
    except Exception as error:  # The schema's reader checks nothing, and fails in every way.
        raise ExportError(f"'{name}' is damaged or cut short. Convert the model again.") from error
    if not program.graphs or not program.main.inputs or not program.main.outputs:
        raise ExportError(f"'{name}' is damaged: it has no graph with inputs and outputs.")
    return program
