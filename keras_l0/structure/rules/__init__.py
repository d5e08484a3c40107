"""One small rule for each kind of layer: how its channels pass, and what lies along them."""

from keras_l0.structure.rules import attention, axes, kernels, pointwise, recurrent, reshaping  # noqa: F401
from keras_l0.structure.rules.registry import (
    SEVERAL_OUTPUTS,
    Rule,
    channelwise,
    has_rule,
    register_rule,
    rule_for,
)

__all__ = ["SEVERAL_OUTPUTS", "Rule", "channelwise", "has_rule", "register_rule", "rule_for"]
