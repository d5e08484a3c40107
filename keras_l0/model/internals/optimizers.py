"""An optimizer's rate, averages and exclusions."""

from collections.abc import Iterable
from typing import Any

import keras


def leaf_optimizers(optimizer: Any) -> list[Any]:
    """The optimizers that do the updates, inside loss scaling and multi-optimizers."""
    if optimizer is None:
        return []
    if hasattr(optimizer, "inner_optimizer"):
        return leaf_optimizers(optimizer.inner_optimizer)
    if hasattr(optimizer, "optimizers"):
        return [leaf for inner in optimizer.optimizers for leaf in leaf_optimizers(inner)]
    return [optimizer]


def moving_average(optimizer: Any, variable: Any) -> Any:
    """The average of `variable` that an optimizer with `use_ema` keeps, or None."""
    for leaf in leaf_optimizers(optimizer):
        if getattr(leaf, "use_ema", False) and getattr(leaf, "built", False):
            index = leaf._trainable_variables_indices.get(leaf._var_key(variable))
            if index is not None:
                return leaf._model_variables_moving_average[index]
    return None


def has_rate_schedule(optimizer: Any) -> bool:
    return not all(isinstance(given_rate(x), keras.Variable) for x in leaf_optimizers(optimizer))


def copy_decay_exclusions(old: Any, new: Any, pairs: Iterable[tuple[Any, Any]] = ()) -> None:
    """Carries over `exclude_from_weight_decay`, which no config records."""
    # Keras 3.10 sets neither attribute until that method is called.
    if not any(name.startswith("_exclude_from_weight_decay") for name in vars(old)):
        return
    excluded, pattern = old._exclude_from_weight_decay, old._exclude_from_weight_decay_pattern
    new.exclude_from_weight_decay(
        [now for was, now in pairs if old._var_key(was) in excluded], pattern and [pattern.pattern]
    )


def applying_optimizer() -> Any:
    """The optimizer that is applying gradients now, or None. A constraint is told nothing of it."""
    from keras.src.backend.common import global_state

    # `apply` opens a name scope that records its owner.
    owners = (scope.caller for scope in global_state.get_global_attribute("name_scope_stack") or [])
    return next((x for x in reversed([*owners]) if isinstance(x, keras.Optimizer)), None)


def given_rate(optimizer: Any) -> Any:
    """A leaf optimizer's learning rate as it holds it: a variable, a schedule or a function."""
    return optimizer._learning_rate


def optimizer_config(optimizer: Any) -> dict[str, Any]:
    """A leaf optimizer's config with its live schedule, which need not have a config itself."""
    rate = optimizer._learning_rate
    if isinstance(rate, keras.Variable):
        return dict(optimizer.get_config())
    stand_in = object.__new__(type(optimizer))
    vars(stand_in).update(vars(optimizer), _learning_rate=keras.ops.zeros(()))
    return dict(stand_in.get_config(), learning_rate=rate)


def optimizer_map(optimizer: Any) -> Any:
    """What a `MultiOptimizer` chooses each variable's optimizer with."""
    return optimizer._optimizer_map
