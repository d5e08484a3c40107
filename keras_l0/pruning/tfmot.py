"""The bridge to TF-MOT's wrappers, and the only code that touches their private attributes."""

from typing import Any

from keras_l0.model import internals

_NEVER = 2**31 - 1


def _wrappers(model: Any) -> list[Any]:
    return [layer for layer in internals.walk(model) if hasattr(layer, "pruning_vars")]


def masks(model: Any) -> dict[int, Any]:
    """TF-MOT's mask variables, by the `id` of their weights."""
    return {id(w): mask for wrapper in _wrappers(model) for w, mask, _ in wrapper.pruning_vars}


def take_over(model: Any, variables: list[Any]) -> bool:
    """Stops the wrappers of these weights from computing masks. Returns whether any changed.

    It also starts every wrapper's step counter, which is all `UpdatePruningStep` is needed for.
    """
    # Safe here and nowhere earlier: the user has imported it to make these wrappers.
    from tensorflow_model_optimization.sparsity.keras import ConstantSparsity

    wanted, changed = set(map(id, variables)), False
    for wrapper in _wrappers(model):
        if int(wrapper.pruning_step.numpy()) < 0:
            wrapper.pruning_step.assign(0)
        ours = any(id(weight) in wanted for weight, _, _ in wrapper.pruning_vars)
        if ours and getattr(wrapper.pruning_schedule, "begin_step", 0) != _NEVER:
            # One of TF-MOT's own schedules, so that the model still saves and loads.
            wrapper.pruning_schedule = ConstantSparsity(0.0, begin_step=_NEVER)
            wrapper.pruning_obj._pruning_schedule = wrapper.pruning_schedule
            wrapper.pruning_obj._sparsity_m_by_n = wrapper.sparsity_m_by_n = None
            changed = True
    return changed
