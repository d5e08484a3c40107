"""`compress` under a device's limits: flash and instructions in C on a Cortex-M4, and an arena.

    python -m examples.benchmarks.devices --resnet8 pretrainedResnet.h5 --vww vww_96.h5

Both files are MLPerf Tiny's, from `benchmark/training` in mlcommons/tiny. Training is that of the
`budgets` benchmark, and accuracy is that of the compiled C. With `--validation`, the first row
also runs with no prices in the ranking. The visual wake words
model has made-up data, so its row shows only what can be asked for. The small MobileNetV1 is
trained here, and played no part in choosing the defaults. It needs the `arm` and `micro` extras.
"""

import statistics
import time
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import keras
import numpy as np
from matplotlib import pyplot

import keras_l0
from examples import networks, recipes
from examples.augmentation import Augmented
from examples.benchmarks import calibration
from examples.benchmarks.budgets import (
    BATCH_SIZE,
    SHIFT,
    compiled,
    file_accuracy,
    gradual,
    ours,
)
from examples.datasets import Data
from examples.runner import Run, Runner, Setting
from keras_l0.budget import weight_cuts
from keras_l0.export import export_c
from keras_l0.export.verify import c_runner
from keras_l0.training import distillation

CPU = "cortex-m4"
FORM: dict[str, Any] = {"target": "micro", "quantize": "int8", "sparse": True}
FAST = 5_500_000
# The limits, and the epochs.
LIMITS: list[tuple[dict[str, Any], int]] = [
    ({"instructions": FAST}, 10),
    ({"instructions": 4_000_000}, 10),
    ({"instructions": 4_500_000}, 10),
    ({"instructions": 7_000_000}, 10),
    ({"bytes": 24_000, "instructions": 7_000_000}, 10),
    ({"bytes": 20_000}, 10),
]
RECIPES = {"": weight_cuts.PRICE_POWER, ", with no prices in the ranking": 0}


def in_c(runner: Runner, label: str, data: Data, train: Any, seed: int) -> Run:
    model = runner.model(label, seed, partial(train, seed))
    written = export_c.write(model, runner.path(label, seed, ".c"), samples=data.x[:512], cpu=CPU)
    (outputs,), _ = c_runner.run(written.compiled, [[x[None]] for x in data.x_test])
    return {
        "accuracy": 100 - recipes.error(model, data),
        "accuracy in C": 100 * float(np.mean(outputs.argmax(-1).ravel() == data.y_test)),
        "instructions": written.report.instructions,
        "flash": written.report.flash_bytes,
        "RAM": written.report.ram_bytes,
    }


def resnet8(runner: Runner) -> None:
    data = runner.data._replace(x=runner.data.x * 255, x_test=runner.data.x_test * 255)

    def train(limits: Any, epochs: int, recipe: str, seed: int, backup: Any) -> keras.Model:
        model = compiled(keras_l0.load_model(runner.args.resnet8))
        budget = keras_l0.Budget(**limits, target="c", cpu=CPU)
        with mock.patch.object(weight_cuts, "PRICE_POWER", RECIPES[recipe]):
            batches = Augmented(data, BATCH_SIZE, seed, SHIFT)
            options: dict[str, Any] = {"epochs": epochs, "verbose": 2, "callbacks": [backup]}
            return keras_l0.compress(model, batches, budget=budget, **options)

    def for_micro(label: str, seed: int) -> Run:
        def fit(backup: Any) -> keras.Model:
            batches = Augmented(data, BATCH_SIZE, seed, SHIFT)
            goal = {"budget": keras_l0.Budget(bytes=24_000, **FORM), "callbacks": [backup]}
            return ours(keras_l0.load_model(runner.args.resnet8), batches, 10, bits=4, **goal)

        model, path = runner.model(label, seed, fit), runner.path(label, seed, ".tflite")
        file = keras_l0.export_tflite(model, path, samples=data.x[:512], **FORM)
        return {
            "accuracy": 100 - recipes.error(model, data),
            "file's accuracy": file_accuracy(path, data, on_micro=True),
            "flash": file.bytes,
            "RAM": file.arena_bytes,
        }

    for limits, epochs in LIMITS[:1] if runner.validation else LIMITS:
        named = " and ".join(f"{value:,} {name}" for name, value in limits.items())
        for recipe in runner.candidates(*RECIPES):
            label = f"ResNet-8, {named}, {epochs} epochs{recipe}"
            trained = partial(train, limits, runner.args.epochs or epochs, recipe)
            runner.row(label, partial(in_c, runner, label, data, trained))
    if not runner.validation:
        label = "ResNet-8, a TFLite Micro file of 24,000 bytes in 4 bits, 10 epochs"
        runner.row(label, partial(for_micro, label))


def step_cost(runner: Runner, seed: int) -> Run:
    """Steps with a budget, 4 bits and no teacher, each followed by a plain one, in CPU time."""
    model, plain = (compiled(keras_l0.load_model(runner.args.resnet8)) for _ in range(2))
    x, y = runner.data.x[: 60 * BATCH_SIZE] * 255, runner.data.y[: 60 * BATCH_SIZE]
    marks: list[float] = []

    def take_turns(batch: int, logs: Any = None) -> None:
        marks.append(time.process_time())
        plain.train_on_batch(x[:BATCH_SIZE], y[:BATCH_SIZE])
        marks.append(time.process_time())

    turns = keras.callbacks.LambdaCallback(on_train_batch_end=take_turns)
    budget = keras_l0.Budget(instructions=FAST, target="c", cpu=CPU)
    options: dict[str, Any] = {"batch_size": BATCH_SIZE, "callbacks": [turns], "verbose": 0}
    with mock.patch.object(distillation, "can_teach_itself", lambda model: False):
        keras_l0.compress(model, x, y, budget=budget, bits=4, epochs=1, **options)
    times = np.diff(marks)
    return {"step over plain": statistics.median(times[1::2] / times[2::2])}


def mobilenet_v1(runner: Runner) -> keras.Model:
    build = partial(networks.mobilenet_v1, runner.data.x.shape[1:])
    return calibration.trained(runner, "MobileNetV1", build, runner.data, BATCH_SIZE)


def mobilenet(runner: Runner) -> None:
    data, dense = runner.data, cache(partial(mobilenet_v1, runner))

    def cost(model: keras.Model) -> tuple[int, int]:
        path = runner.path("MobileNet", 0, ".c")
        found = keras_l0.export_c(model, path, samples=data.x[:128], cpu=CPU, tolerance=1)
        return found.instructions or 0, found.ram_bytes

    @cache
    def limits() -> tuple[int, int]:
        instructions, ram = cost(dense())
        return round(0.6 * instructions), round(0.75 * ram)

    @cache
    def fraction() -> float:
        """The least, in steps of 0.05, that meets both."""
        costs = ((x, cost(keras_l0.prune_neurons(dense(), x))) for x in np.arange(0.2, 1, 0.05))
        return float(next(x for x, found in costs if np.all(np.less_equal(found, limits()))))

    def by_budget(seed: int, _: Any) -> keras.Model:
        budget = keras_l0.Budget(instructions=limits()[0], ram=limits()[1], target="c", cpu=CPU)
        return ours(dense(), Augmented(data, BATCH_SIZE, seed, SHIFT), 3, budget=budget)

    def by_fraction(seed: int, _: Any) -> keras.Model:
        batches = Augmented(data, BATCH_SIZE, seed, SHIFT)
        return gradual(dense(), batches, 3, fraction(), sparsity=0)

    rows = {
        "as it is": lambda seed, _: dense(),
        "60% of the instructions and 75% of the RAM, 3 epochs": by_budget,
        "one fraction for every layer, 3 epochs": by_fraction,
    }
    for title, train in rows.items():
        label = f"MobileNetV1, {title}"
        runner.row(label, partial(in_c, runner, label, data, train), once=title == "as it is")


def wake_words(runner: Runner, ram: int, seed: int) -> Run:
    model, random = compiled(keras_l0.load_model(runner.args.vww)), np.random.default_rng(seed)
    x = random.random((128, *model.input_shape[1:]), np.float32)
    y = model.predict(x, verbose=0).argmax(-1)
    form: dict[str, Any] = {"target": "micro", "quantize": "int8", "int8_io": True}
    budget = keras_l0.Budget(bytes=100_000, ram=ram, **form)
    small = keras_l0.compress(model, x, y, budget=budget, epochs=2, verbose=2)
    path = runner.path(f"wake words {ram}", seed, ".tflite")
    file = keras_l0.export_tflite(small, path, samples=x, tolerance=1, **form)
    filters = [x.filters for x in small.layers if isinstance(x, keras.layers.Conv2D)]
    return {"flash": file.bytes, "RAM": file.arena_bytes, "filters": filters}


def draw(runner: Runner) -> None:
    rows = (runs for label, runs in runner.rows.items() if label.startswith("ResNet-8"))
    runs = [run for row in rows for run in row if "accuracy in C" in run]
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    scales = {"flash": (1e3, "Flash with code, KB"), "instructions": (1e6, "Million instructions")}
    for ax, (column, (unit, title)) in zip(axes, scales.items(), strict=True):
        ax.plot([x[column] / unit for x in runs], [x["accuracy in C"] for x in runs], "o")
        ax.axhline(85, color="gray", linestyle="--", label="MLPerf's quality target")
        ax.set(xlabel=title, xlim=(0, None))
        ax.grid(True, alpha=0.3)
    axes[0].set_ylabel("Accuracy of the C, %")
    axes[0].legend(fontsize="small", loc="lower left")
    figure.savefig(runner.folder / "devices.png", dpi=90)


def main() -> None:
    files = {"--resnet8": "pretrainedResnet.h5", "--vww": "vww_96.h5"}
    arguments = {x: {"type": Path, "help": f"MLPerf Tiny's {name}"} for x, name in files.items()}
    runner = Runner("devices", __doc__, arguments=arguments, full=Setting("cifar10", 6, seeds=2))
    if runner.args.resnet8:
        resnet8(runner)
        runner.row("ResNet-8, a step with no teacher", partial(step_cost, runner), once=True)
    mobilenet(runner)
    for ram in (64_000, 48_000) if runner.args.vww else ():
        label = f"Visual wake words, 100,000 bytes and an arena of {ram:,}"
        runner.row(label, partial(wake_words, runner, ram), once=True)
    draw(runner)
    accuracies = ["accuracy", "accuracy in C", "file's accuracy"]
    runner.finish([*accuracies, "instructions", "flash", "RAM", "step over plain"])


if __name__ == "__main__":
    main()
