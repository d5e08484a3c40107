"""Few bits against 8 bits in the same flash, on two networks that the defaults were not chosen on.

    python -m examples.benchmarks.bits

Both networks are trained here, on CIFAR-10. Each gets `compress` with a limit in bytes for C, once
with the bits that it chooses and once with `bits=8`. It needs the `arm` and `micro` extras.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import keras
from keras import layers

import keras_l0
from examples.augmentation import Augmented
from examples.benchmarks import calibration
from examples.benchmarks.budgets import BATCH_SIZE, SHIFT, ours
from examples.benchmarks.devices import CPU, in_c, mobilenet_v1
from examples.runner import Runner, Setting

EPOCHS = 3


def perceptron(runner: Runner) -> keras.Model:
    def build() -> keras.Model:
        hidden = [layers.Dense(units, "relu") for units in (256, 128)]
        start = [layers.AveragePooling2D(2), layers.Rescaling(2, -1), layers.Flatten()]
        images = keras.Input(runner.data.x.shape[1:])
        return keras.Sequential([images, *start, *hidden, layers.Dense(10)])

    return calibration.trained(runner, "Dense", build, runner.data, BATCH_SIZE)


def main() -> None:
    runner = Runner("bits", __doc__, pool="devices", full=Setting("cifar10", 6, seeds=2))

    def train(dense: Callable[[], keras.Model], goal: Any, seed: int, _: Any) -> keras.Model:
        return ours(dense(), Augmented(runner.data, BATCH_SIZE, seed, SHIFT), EPOCHS, **goal)

    networks = {"Dense": (perceptron, 12_000), "MobileNetV1": (mobilenet_v1, 22_000)}
    for name, (network, limit) in networks.items():
        dense = cache(partial(network, runner))
        budget = keras_l0.Budget(bytes=limit, target="c", cpu=CPU)
        for bits in (None, 8):
            label = f"{name}, {limit:,} bytes, {bits or 'few'} bits"
            trained = partial(train, dense, {"budget": budget, "bits": bits})
            runner.row(label, partial(in_c, runner, label, runner.data, trained))
    runner.finish(["accuracy", "accuracy in C", "instructions", "flash", "RAM"])


if __name__ == "__main__":
    main()
