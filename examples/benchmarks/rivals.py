"""Error against compression on both LeNets: `compress`, magnitude pruning and TF-MOT.

    python -m examples.benchmarks.rivals

All have the same epochs. The rivals prune gradually over the first three quarters, under a cosine
decay over the second half, with a learning rate and a weight decay that were tuned for them.
TF-MOT keeps as many weights as `compress` did with the same seed: either the same share of every
layer, or in each layer what `compress` found best. The *extras* are the dropout and the penalty on
logits that `compress` adds, so that row shows what the l0 penalty itself is worth.
It needs the `tfmot` extra.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tf_keras
from matplotlib import pyplot
from tensorflow_model_optimization.sparsity import keras as tfmot

import keras_l0
from examples import figures, lenets, recipes
from examples.lenets import LENET5, LENET300, LeNet
from examples.runner import Run, Runner


class Tuning(NamedTuple):
    rate: float
    l2: float


# What was tried, on LeNet-300-100 at 90x.
TRIED = [Tuning(rate, l2) for rate in (6e-3, 2e-3) for l2 in (1e-4, 1e-5)]
TRIED += [Tuning(1.5e-2, 1e-4), Tuning(6e-3, 3e-4), Tuning(6e-3, 1e-3), Tuning(1.5e-2, 3e-4)]
# What did best on the validation split. TF-MOT was tuned with a sparsity for each layer.
MAGNITUDE, TFMOT = Tuning(6e-3, 3e-4), Tuning(6e-3, 1e-4)
RATIOS = {LENET300: (30, 90, 150), LENET5: (100, 359, 500)}


def magnitude(
    runner: Runner, net: LeNet, ratio: float, pruning: Any, tuning: Tuning, _: int
) -> Run:
    model, data, epochs = net.build(), net.data(runner), net.epochs(runner)
    keras_l0.regularize(model, keras.regularizers.L2(tuning.l2))
    recipes.compiled(model, steps_per_execution=5)
    callbacks = [pruning(compression=ratio), recipes.cosine(epochs, 0.5, tuning.rate)]
    return recipes.score(recipes.fit(model, data, epochs, *callbacks), data)


def wrapped(net: LeNet, kept: list[int], uniform: bool, end: int, l2: float) -> Any:
    """A `tf_keras` network whose kernels arrive at `kept` entries each, or as many in all."""
    plain = net.build(tf_keras)
    sizes = {x.name: math.prod(x.kernel.shape) for x in plain.layers if hasattr(x, "kernel")}
    shares = np.full(len(kept), sum(kept) / sum(sizes.values()))
    shares = shares if uniform else np.divide(kept, list(sizes.values()))
    sparsities = dict(zip(sizes, (1 - shares).tolist(), strict=True))
    frequency = max(end // 100, 1)

    def clone(layer: Any) -> Any:
        if layer.name not in sizes:
            return layer
        config = layer.get_config() | {"kernel_regularizer": tf_keras.regularizers.L2(l2)}
        # TF-MOT reaches its final sparsity only on a multiple of its frequency.
        steps = (0, end // frequency * frequency)
        schedule = tfmot.PolynomialDecay(0.0, sparsities[layer.name], *steps, frequency=frequency)
        return tfmot.prune_low_magnitude(type(layer).from_config(config), schedule)

    return tf_keras.models.clone_model(plain, clone_function=clone)


def with_tfmot(
    runner: Runner, net: LeNet, ours: list[Run], uniform: bool, tuning: Tuning, seed: int
) -> Run:
    data, epochs = net.data(runner), net.epochs(runner)
    end = max(round(0.75 * epochs * math.ceil(len(data.x) / recipes.BATCH_SIZE)) - 1, 1)
    (kept,) = (run["nonzero"] for run in ours if run["seed"] == seed)
    tf_keras.utils.set_random_seed(seed)
    model = wrapped(net, kept, uniform, end, tuning.l2)
    model.compile("adam", tf_keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    cosine = recipes.cosine(epochs, 0.5, tuning.rate, api=tf_keras)
    recipes.fit(model, data, epochs, tfmot.UpdatePruningStep(), cosine)
    result = net.build()
    result.set_weights(tfmot.strip_pruning(model).get_weights())
    kept = [layer.nonzero for layer in keras_l0.report(result).layers]
    # As for the others, the biases of dead units do not count.
    return recipes.score(keras_l0.shrink(result), data, baseline=result) | {"kept": kept}


def rows(runner: Runner, net: LeNet, ratio: float) -> dict[str, list[Run]]:
    ours = lenets.compress_row(runner, net, ratio)
    tfmot_job = partial(with_tfmot, runner, net, ours)
    gradual = partial(magnitude, runner, net, ratio)
    rivals: dict[str, tuple[Any, Tuning]] = {
        "Global magnitude": (partial(gradual, keras_l0.Pruning), MAGNITUDE),
        "Global magnitude with extras": (partial(gradual, recipes.PruningWithExtras), MAGNITUDE),
        "TF-MOT, tuned per layer": (partial(tfmot_job, False), TFMOT),
        "TF-MOT, one sparsity": (partial(tfmot_job, True), TFMOT),
    }
    found = {"keras_l0.compress": ours}
    for name, (job, best) in rivals.items():
        for tuning in runner.candidates(best, *(x for x in TRIED if x != best)):
            label = f"{net.name}, {name}, {ratio:g}x, rate {tuning.rate:g}, l2 {tuning.l2:g}"
            found[name] = runner.row(label, partial(job, tuning))
    return found


def main() -> None:
    runner = lenets.runner("rivals", __doc__)
    trials = {LENET300: (90,)} if runner.validation or runner.tiny else RATIOS
    results = {net: [rows(runner, net, x) for x in ratios] for net, ratios in trials.items()}
    results = {net: x for net, x in results.items() if any(all(row.values()) for row in x)}
    figure = pyplot.figure(figsize=(5.6 * max(len(results), 1), 3.8), layout="constrained")
    for index, (net, points) in enumerate(results.items(), 1):
        ax = figure.add_subplot(1, len(results), index, title=f"{net.name} on MNIST")
        for name in points[0]:
            done = {x: row[name] for x, row in zip(trials[net], points, strict=True) if row[name]}
            errors = [[run["error"] for run in runs] for runs in done.values()]
            figures.error_line(ax, name, list(done), errors)
        ax.set_xlabel("Compression asked for")
    figure.savefig(runner.folder / "rivals.png", dpi=90)
    runner.finish(["error", "compression"])


if __name__ == "__main__":
    main()
