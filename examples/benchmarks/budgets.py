"""`compress` on trained networks, to a ratio or to FLOPs, beside gradual magnitude pruning.

    python -m examples.benchmarks.budgets --resnet8 pretrainedResnet.h5 \\
        --reference pretrainedResnet_quant.tflite

Both files are MLPerf Tiny's, from `benchmark/training/image_classification` in mlcommons/tiny.
Without them only the rows of a small MobileNet run, which is trained here. Every run has Adam at
1e-3, batches of 128, flips, and shifts of up to 3 pixels. The rivals get a cosine decay from twice
that rate, and are distilled from the dense model as in `compress`.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

import keras_l0
from examples import recipes
from examples.augmentation import Augmented
from examples.benchmarks import calibration
from examples.datasets import Data
from examples.runner import Run, Runner, Setting
from keras_l0.cli import timing
from keras_l0.tflite import litert
from keras_l0.tflite.passes import decode

RATE, BATCH_SIZE, SHIFT = 1e-3, 128, 3
Method = Callable[[keras.Model, Augmented, int], keras.Model]


def compiled(model: keras.Model, rate: Any = RATE) -> keras.Model:
    gives_logits = model.layers[-1].activation is not keras.activations.softmax
    loss = keras.losses.SparseCategoricalCrossentropy(gives_logits)
    model.compile(keras.optimizers.Adam(rate), loss, metrics=["accuracy"])
    return model


def ours(dense: keras.Model, batches: Augmented, epochs: int, **goal: Any) -> keras.Model:
    return keras_l0.compress(compiled(dense), batches, epochs=epochs, verbose=0, **goal)


def gradual(
    dense: keras.Model, batches: Augmented, epochs: int, fraction: float = 0, **goal: Any
) -> keras.Model:
    model = keras_l0.prune_neurons(dense, fraction) if fraction else keras_l0.strip(dense)
    compiled(model, keras.optimizers.schedules.CosineDecay(2 * RATE, epochs * len(batches)))
    model.fit(batches, epochs=epochs, verbose=0, callbacks=[recipes.TaughtPruning(dense, **goal)])
    return keras_l0.strip(model)


def as_few_flops(dense: keras.Model, batches: Augmented, epochs: int) -> keras.Model:
    flops = keras_l0.report(keras_l0.prune_neurons(dense, 0.3)).flops
    return ours(dense, batches, epochs, budget=keras_l0.Budget(flops=flops))


RESNET8: dict[str, tuple[Method, int]] = {
    "compress, 4x": (partial(ours, compression=4), 6),
    "compress, 8x": (partial(ours, compression=8), 6),
    "gradual magnitude, 4x": (partial(gradual, compression=4), 6),
    "gradual magnitude, 8x": (partial(gradual, compression=8), 6),
}
MOBILENET: dict[str, tuple[Method, int]] = {
    "one fraction of 0.3": (partial(gradual, fraction=0.3, sparsity=0), 3),
    "compress, as few FLOPs": (as_few_flops, 3),
}


def file_accuracy(path: Path, data: Data, on_micro: bool) -> float:
    """TFLite Micro is slow. Without it, LiteRT's builtin kernels run the expanded weights."""
    content, batches = path.read_bytes(), [[x[None]] for x in data.x_test]
    if on_micro:
        (outputs,) = timing.run(content, "micro", batches).outputs
    else:
        (outputs,) = litert.run(decode.dense_twin(content), batches, delegate=False)
    return 100 * float(np.mean(outputs[:, 0].argmax(-1) == data.y_test))


def compare(
    runner: Runner, name: str, dense: Callable[[], keras.Model], data: Data, methods: dict[str, Any]
) -> None:
    def attempt(label: str, method: Method | None, epochs: int, seed: int) -> Run:
        def train(_: Any) -> keras.Model:
            model, batches = keras_l0.strip(dense()), Augmented(data, BATCH_SIZE, seed, SHIFT)
            return method(model, batches, 1 if runner.tiny else epochs) if method else model

        model = runner.model(label, seed, train)
        return {
            "accuracy": 100 - recipes.error(model, data),
            "MFLOPs": (keras_l0.report(model).flops or 0) / 1e6,
            "compression": keras_l0.report(model, baseline=dense()).compression,
        }

    runner.row(label := f"{name}, as it is", partial(attempt, label, None, 0), once=True)
    for title, (method, epochs) in methods.items():
        label = f"{name}, {title}, {epochs} epochs"
        runner.row(label, partial(attempt, label, method, epochs))


def published(runner: Runner, data: Data, _: int) -> Run:
    return {"file's accuracy": file_accuracy(runner.args.reference, data, on_micro=False)}


def main() -> None:
    runner = Runner(
        "budgets",
        __doc__,
        pool="calibration",
        arguments={
            "--resnet8": {"type": Path, "help": "MLPerf Tiny's pretrainedResnet.h5"},
            "--reference": {"type": Path, "help": "MLPerf Tiny's int8 file of it"},
        },
        full=Setting("cifar10", epochs=6, seeds=2),
    )
    images = runner.data
    if runner.args.resnet8:
        pixels = images._replace(x=images.x * 255, x_test=images.x_test * 255)
        if runner.args.reference:
            runner.row("ResNet-8, MLPerf's file", partial(published, runner, pixels), once=True)
        dense = cache(partial(keras_l0.load_model, runner.args.resnet8))
        compare(runner, "ResNet-8", dense, pixels, RESNET8)
    compare(runner, "MobileNet", cache(partial(calibration.mobilenet, runner)), images, MOBILENET)
    runner.finish(["accuracy", "file's accuracy", "MFLOPs", "compression"])


if __name__ == "__main__":
    main()
