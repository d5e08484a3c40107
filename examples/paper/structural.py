"""Experiment 6: removing neurons (NP), and then weights too (NP+GP). VGG-16 on CIFAR-10.

    python -m examples.paper.structural

It starts from the penalized network of experiment 3, and reuses that experiment's runs.
"""

from functools import partial

import keras

import keras_l0
from examples import recipes
from examples.networks import vgg16
from examples.paper import cifar10
from examples.paper.scheme import Scheme
from examples.runner import Run, Runner

CUTS = [(0.15, 9.21), (0.25, 18.38)]
"""The share of the neurons that saves about the published FLOPs, and the ratio with GP."""
PUBLISHED = {
    "NP, 15%": "+0.31, 27.75% saved, 1.46x",
    "NP, 25%": "+0.49, 42.7% saved, 1.7x",
    "NP+GP, 15%": "+0.27, 27.75% saved, 9.21x",
    "NP+GP, 25%": "+0.72, 42.7% saved, 18.38x",
}


def main() -> None:
    runner = Runner("structural", __doc__, "cifar10", full=cifar10.SETTINGS["full"])
    vgg = Scheme.for_cifar(runner, "VGG-16", vgg16)
    full = vgg.build()
    whole = keras_l0.report(full)

    def measured(model: keras.Model) -> Run:
        saved = 1 - (keras_l0.report(model).flops or 0) / (whole.flops or 1)
        return recipes.score(model, vgg.data, baseline=full) | {"FLOPs saved, %": 100 * saved}

    def narrowed(fraction: float, ratio: float | None, label: str, seed: int) -> Run:
        def start() -> keras.Model:
            model = vgg.trained(cifar10.vgg_penalty(runner), seed, to_the_end=False)
            small = keras_l0.strip(keras_l0.prune_neurons(model, fraction))
            if ratio:
                left = keras_l0.report(small).parameters / whole.parameters
                keras_l0.prune(small, compression=ratio * left)
            return small

        return measured(vgg.stage(label, seed, start, 0, vgg.tuning_epochs))

    if not runner.tiny:
        runner.row("VGG-16, dense", partial(vgg.dense, cifar10.DECAY))
    for fraction, ratio in runner.sweep(*CUTS):
        for kind, goal in runner.sweep(("NP+GP", ratio), ("NP", None)):
            label = f"{kind}, {fraction:.0%}"
            runner.row(label, partial(narrowed, fraction, goal, label))
    runner.finish(["error", "compression", "FLOPs saved, %"], PUBLISHED)


if __name__ == "__main__":
    main()
