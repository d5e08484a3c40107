"""Removes whole units and filters. These names are for inspecting and extending that."""

from keras_l0.surgery.rules import channelwise, register_rule
from keras_l0.surgery.shrinking import explain
from keras_l0.surgery.site import Site

__all__ = ["Site", "channelwise", "explain", "register_rule"]
