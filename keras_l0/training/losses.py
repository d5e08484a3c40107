"""A model's outputs within a step, so that added terms are weighted and masked like its loss."""

from dataclasses import dataclass
from typing import Any

import keras
from keras import ops

from keras_l0.model import internals


@dataclass(frozen=True)
class TrainedOutput:
    """One output that has a loss, within a training step. `path` leads to it among the others."""

    path: tuple[Any, ...]
    loss: Any
    weight: float
    batch: dict[str, Any]

    def of(self, nested: Any) -> Any:
        for key in self.path:
            nested = nested[key] if keras.tree.is_nested(nested) else nested
        return nested

    @property
    def values(self) -> Any:
        return self.of(self.batch["y_pred"])

    @property
    def labels(self) -> Any:
        return _part(self, "y")

    @property
    def sample_weight(self) -> Any:
        return _part(self, "sample_weight")

    @property
    def kind(self) -> str:
        return internals.builtin_loss_name(self.loss) or "custom"

    @property
    def is_classifier(self) -> bool:
        return "crossentropy" in self.kind or self.kind == "kl_divergence"

    def logits(self, values: Any, own: bool = True) -> Any:
        """Logits on the last axis; a yes-or-no output has two. A teacher's are not its `own`."""
        settings = internals.loss_settings(self.loss)
        binary, axis = "binary" in self.kind, settings.get("axis", -1)
        behind = internals.logits_behind(values)
        logits = ops.cast(values if behind is None else behind, "float32")
        if behind is None and not (own and settings.get("from_logits")):
            logits = _if_probabilities(logits, binary, axis)
        if binary:
            return ops.stack([ops.zeros_like(logits), logits], -1)
        return logits if axis == -1 else ops.moveaxis(logits, axis, -1)

    def reduce(self, terms: Any) -> Any:
        """Reduces terms that are shaped as `logits` gives them, less the last axis."""
        if "binary" in self.kind and terms.ndim > 1:
            terms = ops.mean(terms, -1)
        valid = internals.keras_mask(self.values)
        if (ignored := internals.loss_settings(self.loss).get("ignore_class")) is not None:
            counted = _aligned(ops.not_equal(self.labels, ignored), terms)
            valid = counted if valid is None else ops.logical_and(_aligned(valid, terms), counted)
        if valid is not None:
            valid = ops.cast(_aligned(valid, terms), terms.dtype)
            summed = self.loss.reduction == "sum"
            terms *= valid if summed else ops.divide_no_nan(valid, ops.mean(valid))
        weights = self.sample_weight
        if weights is not None:
            weights = ops.broadcast_to(_aligned(weights, terms), ops.shape(terms))
        mean = keras.losses.MeanAbsoluteError(reduction=self.loss.reduction, dtype="float32")
        return mean(ops.zeros_like(terms[..., None]), terms[..., None], weights)


def _part(output: TrainedOutput, name: str) -> Any:
    """An output's labels or weights, which may come by name where the outputs are a list."""
    nested = output.batch.get(name)
    if isinstance(nested, dict) and not isinstance(output.batch["y_pred"], dict):
        if not output.path:
            return next(iter(nested.values()))
        return nested.get(output.batch["names"][output.path[0]])
    if isinstance(nested, list | tuple) and isinstance(output.batch["y_pred"], dict):
        nested = keras.tree.pack_sequence_as(output.batch["y_pred"], keras.tree.flatten(nested))
    return output.of(nested)


def _aligned(tensor: Any, like: Any) -> Any:
    """With as many axes as `like`, by adding or dropping trailing ones of size 1."""
    tensor = ops.convert_to_tensor(tensor)
    while len(tensor.shape) > len(like.shape):
        tensor = ops.squeeze(tensor, -1)
    return tensor[(..., *[None] * (len(like.shape) - len(tensor.shape)))]


def _if_probabilities(values: Any, binary: bool, axis: int) -> Any:
    logs = ops.log(ops.maximum(values, 1e-30))
    probable = ops.all(ops.logical_and(values >= 0, values <= 1))
    if binary:
        return ops.where(probable, logs - ops.log(ops.maximum(1 - values, 1e-7)), values)
    sums_to_one = ops.all(ops.abs(ops.sum(values, axis) - 1) < 1e-2)
    return ops.where(ops.logical_and(probable, sums_to_one), logs, values)


def outputs(
    model: keras.Model, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> list[TrainedOutput]:
    """The outputs that have a loss, from the arguments of a `compute_loss` that has run."""
    batch = dict(zip(("x", "y", "y_pred", "sample_weight"), args, strict=False)) | kwargs
    batch["names"] = getattr(model, "output_names", None)
    return [
        TrainedOutput(path, loss, 1 if weight is None else weight, batch)
        for path, loss, weight in internals.output_losses(model)
    ]


def require_reduced(model: keras.Model) -> None:
    for loss in keras.tree.flatten(getattr(model, "loss", None)):
        if getattr(loss, "reduction", "mean") in (None, "none"):
            raise ValueError(
                "Keras cannot add a penalty to a loss with `reduction=None`. Compile with the "
                "default reduction, or with 'sum'."
            )
