"""`compress` against TF-MOT and gradual magnitude pruning on both LeNets: test error in percent.

    python -m examples.benchmarks.rivals

All have the same epochs and the same extras, which are the dropout and the penalty on logits that
`compress` adds. The rivals prune gradually over the first three quarters, under a cosine decay over
the second half. `--validation` tries their learning rates and weight decays on LeNet-300-100.
TF-MOT needs a sparsity for each layer, and gets those that `compress` found with the same seed. It
needs the `tfmot` extra.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import keras
import tf_keras
from tensorflow_model_optimization.sparsity import keras as tfmot

import keras_l0
from examples import lenets, recipes
from examples.lenets import LENET5, LENET300, LeNet
from examples.runner import Run, Runner
from keras_l0.training import dropout, logits


class Tuning(NamedTuple):
    rate: float
    l2: float


# The first of each did best on the validation split.
MAGNITUDE = [Tuning(1.5e-2, 1e-4), Tuning(6e-3, 1e-4), Tuning(6e-3, 3e-4)]
TFMOT = [Tuning(1.5e-2, 1e-4), Tuning(6e-3, 1e-4), Tuning(6e-3, 3e-4)]


def magnitude(runner: Runner, net: LeNet, ratio: float, tuning: Tuning, _: int) -> Run:
    model, data, epochs = net.build(), net.data(runner), net.epochs(runner)
    keras_l0.regularize(model, keras.regularizers.L2(tuning.l2))
    recipes.compiled(model, steps_per_execution=5)
    callbacks = [
        recipes.PruningWithExtras(compression=ratio),
        recipes.cosine(epochs, 0.5, tuning.rate),
    ]
    return recipes.score(recipes.fit(model, data, epochs, *callbacks), data)


def wrapped(net: LeNet, kept: list[int], end: int, l2: float) -> Any:
    """A `tf_keras` network with the dropout, whose kernels arrive at `kept` entries each."""
    plain, counts, frequency = net.build(tf_keras), iter(kept), max(end // 100, 1)
    stack = [tf_keras.Input(net.shape)]
    for layer in plain.layers:
        config = layer.get_config()
        if not hasattr(layer, "kernel"):
            stack.append(type(layer).from_config(config))
            continue
        sparsity = 1 - next(counts) / math.prod(layer.kernel.shape)
        # TF-MOT reaches its final sparsity only on a multiple of its frequency.
        last = end // frequency * frequency
        schedule = tfmot.PolynomialDecay(0.0, sparsity, 0, last, frequency=frequency)
        config["kernel_regularizer"] = tf_keras.regularizers.L2(l2)
        stack.append(tfmot.prune_low_magnitude(type(layer).from_config(config), schedule))
        if config["activation"] == "relu":
            stack.append(tf_keras.layers.Dropout(dropout.RATE))
    return tf_keras.Sequential(stack)


def with_logit_decay(labels: Any, values: Any) -> Any:
    loss = tf_keras.losses.sparse_categorical_crossentropy(labels, values, from_logits=True)
    return loss + logits.LOGIT_DECAY * logits.spread(values)


def with_tfmot(runner: Runner, net: LeNet, ours: list[Run], tuning: Tuning, seed: int) -> Run:
    data, epochs = net.data(runner), net.epochs(runner)
    end = max(round(0.75 * epochs * math.ceil(len(data.x) / recipes.BATCH_SIZE)) - 1, 1)
    (kept,) = (run["nonzero"] for run in ours if run["seed"] == seed)
    tf_keras.utils.set_random_seed(seed)
    model = wrapped(net, kept, end, tuning.l2)
    model.compile("adam", with_logit_decay)
    cosine = recipes.cosine(epochs, 0.5, tuning.rate, api=tf_keras)
    recipes.fit(model, data, epochs, tfmot.UpdatePruningStep(), cosine)
    result = net.build()
    result.set_weights(tfmot.strip_pruning(model).get_weights())
    kept = [layer.nonzero for layer in keras_l0.report(result).layers]
    # As for the others, the biases of dead units do not count.
    return recipes.score(keras_l0.shrink(result), data, baseline=result) | {"kept": kept}


def main() -> None:
    runner = lenets.runner("rivals", __doc__)
    trials = runner.sweep((LENET300, 90), (LENET5, 359))
    for net, ratio in trials[:1] if runner.validation else trials:
        ours = lenets.compress_row(runner, net, ratio)
        rivals: dict[str, tuple[Any, list[Tuning]]] = {
            "global magnitude": (partial(magnitude, runner, net, ratio), MAGNITUDE),
            "TF-MOT": (partial(with_tfmot, runner, net, ours), TFMOT),
        }
        for name, (job, tried) in rivals.items():
            for tuning in runner.candidates(*tried):
                label = f"{net.name}, {name}, {ratio:g}x, rate {tuning.rate:g}, l2 {tuning.l2:g}"
                runner.row(label, partial(job, tuning))
    runner.finish(["error", "compression"])


if __name__ == "__main__":
    main()
