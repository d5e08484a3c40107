"""Removes whole units and filters. These names are for inspecting and extending that."""

from keras_l0.structure.rules import channelwise, register_rule
from keras_l0.structure.site import Site
from keras_l0.surgery.shrinking import explain

__all__ = ["Site", "channelwise", "explain", "register_rule"]
