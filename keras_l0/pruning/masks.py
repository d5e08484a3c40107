"""Holds pruned entries at zero through training, with no wrapper layers."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0._utils.device_values import DeviceValue, require_supported_backend
from keras_l0.model import internals, weights
from keras_l0.model.weights import Kernel, Layers, Skipped
from keras_l0.pruning import regularizing, tfmot
from keras_l0.pruning.patterns import SINGLE, Pattern


class Rounding:
    """Holds a kernel to whole multiples of its steps. Updates too small to round add up."""

    def __init__(self, variable: Any, steps: np.ndarray, most: int) -> None:
        self._steps, self._most = steps.astype(variable.dtype), most
        self._rest = DeviceValue(np.zeros(tuple(variable.shape), variable.dtype), variable)

    def __call__(self, values: Any) -> Any:
        steps = ops.convert_to_tensor(self._steps)
        exact = ops.clip(values / steps + self._rest.get(), -self._most - 0.4, self._most + 0.4)
        self._rest.assign(exact - ops.round(exact))
        return ops.round(exact) * steps


class Mask(keras.constraints.Constraint):
    """A weight's constraint: the user's own, any rounding, and the mask. Keras does not save it."""

    def __init__(self, variable: Any) -> None:
        self.own = variable.constraint
        self.rounding: Rounding | None = None
        self.keep = np.ones(tuple(variable.shape), bool)
        self._variable = variable
        self._cell: DeviceValue | None = None

    def set(self, keep: np.ndarray) -> None:
        self.keep = keep
        factors = keep.astype(self._variable.dtype)
        if self._cell is None:
            self._cell = DeviceValue(factors, self._variable)
        else:
            self._cell.set(factors)

    def masked(self, values: Any) -> Any:
        assert self._cell is not None
        return ops.multiply(values, ops.cast(self._cell.get(), values.dtype))

    def __call__(self, values: Any) -> Any:
        values = self.masked(values if self.own is None else self.own(values))
        if self.rounding is not None:
            values = self.masked(self.rounding(values))
        # The optimizer averages before it constrains, and copies the average in when `fit` ends.
        average = internals.moving_average(internals.applying_optimizer(), self._variable)
        if average is not None:
            average.assign(self.masked(average) if self.rounding is None else values)
        return values


def find_maskable(
    model: keras.Model, layers: Layers, pattern: Pattern = SINGLE
) -> tuple[list[Kernel], list[Skipped]]:
    """The selected kernels that can be masked and the rest; an error if there are none."""
    require_supported_backend()
    kernels, skipped = weights.find_kernels(model, layers)
    if internals.is_keras_2(model):
        wrapped = tfmot.masks(model)
        reason = "a tf_keras kernel needs a mask from TF-MOT's `prune_low_magnitude`"
        skipped += [Skipped(k.name, reason) for k in kernels if id(k.variable) not in wrapped]
        kernels = [kernel for kernel in kernels if id(kernel.variable) in wrapped]
    obstacles = [(kernel, pattern.obstacle(tuple(kernel.variable.shape))) for kernel in kernels]
    skipped += [Skipped(kernel.name, reason) for kernel, reason in obstacles if reason]
    kernels = [kernel for kernel, reason in obstacles if not reason]
    weights.require_kernels(model, kernels, skipped)
    return kernels, skipped


class Masks:
    """Reads and writes the masks of one model: our constraints, or TF-MOT's variables."""

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self._tfmot = tfmot.masks(model) if internals.is_keras_2(model) else None

    def get(self, variable: Any) -> np.ndarray | None:
        """Which entries may be non-zero; None if the weight has no mask."""
        if self._tfmot is not None:
            mask = self._tfmot.get(id(variable))
            return None if mask is None else weights.read(mask) != 0
        return variable.constraint.keep if isinstance(variable.constraint, Mask) else None

    def attach(self, variables: Iterable[Any]) -> None:
        """Gives each weight a mask now, so that later changes need no new compiled step."""
        variables = list(variables)
        if self._tfmot is not None:
            changed = tfmot.take_over(self._model, variables)
        else:
            bare = [variable for variable in variables if self.get(variable) is None]
            for variable in bare:
                self._write(variable, np.ones(tuple(variable.shape), bool))
            changed = bool(bare)
        if changed:
            regularizing.retrace(self._model)

    def set(self, masks: Iterable[tuple[Any, np.ndarray]]) -> None:
        """Sets masks and zeroes the entries that they prune."""
        masks = list(masks)
        new = any(self.get(variable) is None for variable, _ in masks)
        if self._tfmot is not None:
            new = tfmot.take_over(self._model, [variable for variable, _ in masks])
        for variable, keep in masks:
            self._write(variable, keep)
            self._zero(variable, keep)
        if new:
            regularizing.retrace(self._model)

    def hold_steps(self, variable: Any, found: tuple[np.ndarray, int] | None) -> None:
        """Holds a masked kernel to these steps and this largest multiple, or frees it."""
        if isinstance(mask := variable.constraint, Mask) and (found or mask.rounding):
            mask.rounding = found and Rounding(variable, *found)
            regularizing.retrace(self._model)

    def release_nonzero(self) -> None:
        """Frees masked entries that hold values, as they do after older weights are loaded."""
        if self._tfmot is None:
            for variable in self._model.weights:
                if (keep := self.get(variable)) is not None:
                    wider = keep | (weights.read(variable) != 0)
                    if not np.array_equal(wider, keep):
                        self._write(variable, wider)

    def settle(self) -> None:
        """Zeroes what the last update moved: TF-MOT masks before an update, not after it."""
        for variable in self._model.weights if self._tfmot else ():
            if (keep := self.get(variable)) is not None:
                self._zero(variable, keep)

    def allowed(self) -> int:
        """How many trainable parameters may be non-zero."""
        pairs = ((weight, self.get(weight)) for weight in weights.trainable_weights(self._model))
        return sum(
            weights.size(w) if keep is None else int(np.count_nonzero(keep)) for w, keep in pairs
        )

    def _write(self, variable: Any, keep: np.ndarray) -> None:
        if self._tfmot is not None:
            self._tfmot[id(variable)].assign(keep.astype(weights.dtype_name(variable)))
            return
        mask = variable.constraint if isinstance(variable.constraint, Mask) else Mask(variable)
        mask.set(keep)
        variable.constraint = mask

    def _zero(self, variable: Any, keep: np.ndarray) -> None:
        optimizer = None if self._tfmot else getattr(self._model, "optimizer", None)
        for target in (variable, internals.moving_average(optimizer, variable)):
            if target is not None:
                values = np.asarray(target.numpy())
                target.assign(np.where(keep, values, values.dtype.type(0)))
