"""One small rule for each kind of layer: how its channels pass, and what lies along them."""

from keras_l0.graph.rules import (  # noqa: F401
    attention,
    axes,
    kernels,
    pointwise,
    recurrent,
    reshaping,
)
from keras_l0.graph.rules.registry import (
    SEVERAL_OUTPUTS,
    Rule,
    channelwise,
    has_rule,
    register_rule,
    rule_for,
)

__all__ = ["SEVERAL_OUTPUTS", "Rule", "channelwise", "has_rule", "register_rule", "rule_for"]
