"""`Budget`: limits that are checked against the file that export really makes."""

import math
from dataclasses import dataclass
from typing import Any

import keras

from keras_l0._utils import quiet
from keras_l0.export import exporting
from keras_l0.export.forms import Form
from keras_l0.export.making import Maker
from keras_l0.measure.budgets import Limits
from keras_l0.model.samples import Samples

_EXAMPLES = 4
"""Samples set the scales of an int8 file, and next to nothing of its size."""
_SPARE_BYTES = 64
"""Export keeps an edit only if it passes a check on the samples, so those can move a few bytes."""
_CALIBRATION_MARGIN = 0.005
"""Other scales can add an operator that converts between them, or round fewer weights to zero."""


@dataclass(frozen=True, kw_only=True)
class Budget(Limits):
    """The most that a model may cost. It is a promise: the result is measured against it.

    Attributes:
        flops: The FLOPs of one example, as `report` counts them at the stored shapes.
        bytes: The size of the file that `export_tflite` writes with the other three arguments.
        target: As in `export_tflite`.
        quantize: As in `export_tflite`.
        sparse: As in `export_tflite`.

    >>> Budget(flops=2e6).flops
    2000000
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "sparse", self._checked().sparse)

    def _checked(self) -> Form:
        return Form(self.target, self.quantize, self.sparse, int8_io=False)

    @property
    def stores_zeros(self) -> bool:
        return not self._checked().has_sparse_kernels

    def file_bytes(self, model: keras.Model, samples: Any = None) -> int:
        """The most bytes that the model's file has, whichever samples it is calibrated on.

        It makes the file in memory, which takes some seconds.
        """
        exporting.require_tensorflow()
        few = None if samples is None else Samples(model, samples, _EXAMPLES * 64)
        given = exporting.inputs_for(model, few, self.target).first(_EXAMPLES)
        with quiet.logs_dropped("tensorflow", "triggered tf.function retracing"):
            made = Maker(model, given, self._checked(), math.inf, only_to_weigh=True).make()
        size = len(made.built.file.to_bytes())
        return (
            size + _SPARE_BYTES + math.ceil(_CALIBRATION_MARGIN * size) * (self.quantize == "int8")
        )
