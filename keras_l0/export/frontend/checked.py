"""Converts a model, and holds every conversion against what the model itself predicts."""

from collections.abc import Collection

import keras

from keras_l0.agreement.judge import Judge
from keras_l0.export import output_kinds
from keras_l0.export.frontend import converter, float_program, keras_outputs, tracing
from keras_l0.export.frontend.float_program import FloatProgram
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.ir import Program
from keras_l0.tflite import litert


class CheckedFrontend:
    """The front end of an export. A budget's search has `CachedFrontend` in its place."""

    def __init__(
        self, model: keras.Model, inputs: Inputs, tolerance: float | None, with_cells: bool
    ) -> None:
        self._predicted, self._tolerance = keras_outputs.of(model, inputs), tolerance
        self._model, self._with_cells = model, with_cells

    def smallest(self, model: keras.Model, inputs: Inputs, named: Collection[str]) -> FloatProgram:
        return float_program.smallest(model, inputs, self.convert, named)

    def convert(self, model: keras.Model, inputs: Inputs) -> Program:
        program = converter.convert(model, inputs, self._with_cells)
        self.judge(self._model, program, inputs).require_same(litert.run(program, inputs.batches()))
        return program

    def judge(self, model: keras.Model, program: Program, inputs: Inputs) -> Judge:
        """What holds a file against the model, given the model's float32 program."""
        kinds, half_types = output_kinds.kinds_of(program.main, model), tracing.half_types(model)
        return Judge(self._predicted, kinds, inputs.are_real, half_types, self._tolerance)
