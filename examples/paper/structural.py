"""Experiment 6: removing neurons (NP), and then weights too (NP+GP). VGG-16 on CIFAR-10.

    python -m examples.paper.structural

It starts from the penalized network of experiment 3. `--setting vgg16` suits a CPU. Latency is
that of the file exported for it, for one example on one thread; it needs an idle machine.
"""

from functools import partial

import keras

import keras_l0
from examples import latency, recipes
from examples.networks import vgg16
from examples.paper import cifar10
from examples.paper.scheme import Plain, Scheme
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
    settings = {name: cifar10.SETTINGS[name] for name in ("full", "vgg16")}
    runner = Runner("structural", __doc__, "cifar10", {}, **settings)
    vgg = Scheme.for_cifar(runner, "VGG-16", vgg16)
    full = vgg.build()
    whole = keras_l0.report(full)

    def measured(label: str, model: keras.Model, seed: int) -> Run:
        path = runner.path(label, seed, ".tflite")
        file = keras_l0.export_tflite(model, path, target="latency", samples=vgg.data.x[:100])
        saved = 1 - (keras_l0.report(model).flops or 0) / (whole.flops or 1)
        run = recipes.score(model, vgg.data, baseline=full)
        return run | {"FLOPs saved, %": 100 * saved, "bytes": file.bytes}

    def dense(label: str, seed: int) -> Run:
        return measured(label, vgg.trained(Plain(keras.regularizers.L2(cifar10.DECAY)), seed), seed)

    def narrowed(fraction: float, ratio: float | None, label: str, seed: int) -> Run:
        def start() -> keras.Model:
            model = vgg.trained(cifar10.vgg_penalty(runner), seed, to_the_end=False)
            small = keras_l0.strip(keras_l0.prune_neurons(model, fraction))
            if ratio:
                left = keras_l0.report(small).parameters / whole.parameters
                keras_l0.prune(small, compression=ratio * left)
            return small

        return measured(label, vgg.stage(label, seed, start, 0, vgg.tuning_epochs), seed)

    jobs = {} if runner.tiny else {"Dense": dense}
    for fraction, ratio in runner.sweep(*CUTS):
        for kind, goal in runner.sweep(("NP+GP", ratio), ("NP", None)):
            jobs[f"{kind}, {fraction:.0%}"] = partial(narrowed, fraction, goal)
    for label, job in jobs.items():
        runner.row(label, partial(job, label))

    files = {
        label: runner.path(label, runs[0]["seed"], ".tflite") for label, runs in runner.rows.items()
    }
    loaded = {label: latency.load(path.read_bytes()) for label, path in files.items()}
    for label, microseconds in latency.medians(loaded, 0.1 if runner.tiny else 10).items():
        runner.rows[label][0]["microseconds"] = microseconds
    runner.finish(["error", "compression", "FLOPs saved, %", "bytes", "microseconds"], PUBLISHED)


if __name__ == "__main__":
    main()
