"""`compress` on trained networks: accuracy against bytes and against time in TFLite Micro.

    python -m examples.benchmarks.budgets --resnet8 pretrainedResnet.h5 \\
        --reference pretrainedResnet_quant.tflite

Both files are MLPerf Tiny's, from `benchmark/training/image_classification` in mlcommons/tiny.
Without them only the rows of a small MobileNet run, which is trained here. Every run has Adam at
1e-3, batches of 128, flips, and shifts of up to 3 pixels. The rivals get a cosine decay from twice
that rate, and are distilled from the dense model as in `compress`. Files are full int8, and sparse
where that is smaller. It needs the `micro` extra.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from matplotlib import pyplot

import keras_l0
from examples import latency, recipes
from examples.augmentation import Augmented
from examples.benchmarks import calibration
from examples.datasets import Data
from examples.runner import Run, Runner, Setting
from keras_l0.export import running
from keras_l0.export.passes import decode
from keras_l0.export.verify import litert

FORM: dict[str, Any] = {"target": "micro", "quantize": "int8", "sparse": True}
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
    "compress, 36,000 bytes": (partial(ours, budget=keras_l0.Budget(bytes=36_000, **FORM)), 8),
    "compress, 28,000 bytes": (partial(ours, budget=keras_l0.Budget(bytes=28_000, **FORM)), 10),
    "compress, 11 MFLOPs": (partial(ours, budget=keras_l0.Budget(flops=11_000_000)), 30),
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
        (outputs,) = running.run(content, "micro", batches).outputs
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

        model, path = runner.model(label, seed, train), runner.path(label, seed, ".tflite")
        file = keras_l0.export_tflite(model, path, samples=data.x[:512], **FORM)
        return {
            "accuracy": 100 - recipes.error(model, data),
            "file's accuracy": file_accuracy(path, data, on_micro="bytes" in label),
            "bytes": file.bytes,
            "arena": file.arena_bytes,
            "MFLOPs": (keras_l0.report(model).flops or 0) / 1e6,
            "compression": keras_l0.report(model, baseline=dense()).compression,
            "file": path.name,
        }

    runner.row(label := f"{name}, exported as it is", partial(attempt, label, None, 0), once=True)
    for title, (method, epochs) in methods.items():
        label = f"{name}, {title}, {epochs} epochs"
        runner.row(label, partial(attempt, label, method, epochs))


def published(runner: Runner, data: Data, _: int) -> Run:
    content, path = runner.args.reference.read_bytes(), runner.path("MLPerf", 0, ".tflite")
    path.write_bytes(content)
    accuracy = file_accuracy(path, data, on_micro=False)
    return {"file's accuracy": accuracy, "bytes": len(content), "file": path.name}


def add_times(runner: Runner) -> None:
    """Times all the files in turns, so it is worth running again on an idle machine."""
    folder, runs = runner.path("", 0, "").parent, [x for row in runner.rows.values() for x in row]
    files = {x["file"]: latency.load_micro((folder / x["file"]).read_bytes(), 2**20) for x in runs}
    times = latency.medians(files, 0.1 if runner.tiny else len(files), burst=2)
    for run in runs:
        run["ms in TFLite Micro"] = times[run["file"]] / 1000


def mark_the_target(ax: Any, cost: str) -> None:
    """Finishes a plot of ResNet-8's accuracy against a cost."""
    ax.axhline(85, color="gray", linestyle="--", label="MLPerf's quality target")
    ax.set(xlabel=cost, xlim=(0, None))
    ax.grid(True, alpha=0.3)


def draw(runner: Runner) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, column in zip(axes, ("bytes", "ms in TFLite Micro"), strict=True):
        for kind, marker in (("compress", "o"), ("gradual magnitude", "s"), ("MLPerf's file", "*")):
            rows = {x: y for x, y in runner.rows.items() if x.startswith(f"ResNet-8, {kind}")}
            points = [(x[column], x["file's accuracy"]) for runs in rows.values() for x in runs]
            ax.plot(*np.reshape(points, (-1, 2)).T, marker, ms=8, label=kind)
        mark_the_target(ax, column)
    axes[0].set_ylabel("Accuracy of the int8 file, %")
    axes[0].legend(fontsize="small", loc="lower right")
    figure.savefig(runner.folder / "budgets.png", dpi=90)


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
    add_times(runner)
    draw(runner)
    columns = ["accuracy", "file's accuracy", "bytes", "arena", "MFLOPs", "compression"]
    runner.finish([*columns, "ms in TFLite Micro"])


if __name__ == "__main__":
    main()
