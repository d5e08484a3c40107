"""The runtimes that a file can be made for."""

from keras_l0.export.targets.litert import LATENCY, SIZE
from keras_l0.export.targets.micro import MICRO
from keras_l0.export.targets.target import Built, Cost, Ran, Target

__all__ = ["TARGETS", "Built", "Cost", "Ran", "Target"]

TARGETS = {target.name: target for target in (SIZE, LATENCY, MICRO)}
