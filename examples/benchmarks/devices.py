"""MLPerf Tiny's ResNet-8 through one `compress`, to C within a Cortex-M4's flash, RAM and time.

    python -m examples.benchmarks.devices --resnet8 pretrainedResnet.h5

The file is from `benchmark/training/image_classification` in mlcommons/tiny. `compress` has its
defaults, with Adam at 1e-3, batches of 128, flips, and shifts of up to 3 pixels. Accuracy is that
of the compiled C on CIFAR-10's test set, and cycles are estimated. It needs the `arm` extra.

The figure has two rivals, which are quoted and not measured here. TFLite Micro is the baseline of
`examples.benchmarks.c`. ST's cycles are published in MLPerf Tiny's closed division, from a board.
"""

from functools import partial
from pathlib import Path
from typing import Any

import keras
from matplotlib import pyplot

import keras_l0
from examples.augmentation import Augmented
from examples.benchmarks.c import BASELINE
from examples.benchmarks.c_plans import PUBLISHED
from examples.deployed import CPU, in_c
from examples.runner import Runner, Setting

RATE, BATCH_SIZE, SHIFT = 1e-3, 128, 3
LIMITS: list[dict[str, Any]] = [
    {"bytes": 24_000, "ram": 26_000, "cycles": 10_000_000},
    {"bytes": 16_000, "ram": 16_000, "cycles": 6_000_000},
]


def draw(runner: Runner) -> None:
    """The first row beside the rivals."""
    ours = next(iter(runner.rows.values()))[0]
    instructions, flash, arena = BASELINE["ResNet-8", CPU]
    st = 1e6 * PUBLISHED["ResNet-8"]
    micro, name = "TFLite Micro\nwith CMSIS-NN", "keras_l0"
    panels: dict[str, tuple[float, dict[str, Any]]] = {
        "Flash with code, KB": (1e3, {micro: flash, name: ours["flash"]}),
        "RAM, KB": (1e3, {micro: arena, name: ours["RAM"]}),
        "Million instructions": (1e6, {micro: instructions, name: ours["instructions"]}),
        "Million cycles": (1e6, {"ST\npublished": st, f"{name}\nestimated": ours["cycles"]}),
    }
    figure, axes = pyplot.subplots(1, len(panels), figsize=(10, 2.8), layout="constrained")
    for ax, (title, (unit, costs)) in zip(axes, panels.items(), strict=True):
        bars = ax.bar(list(costs), [x / unit for x in costs.values()], color=["darkgray", "C0"])
        ax.bar_label(bars, fmt="%.1f")
        ax.set(title=title, yticks=[], ymargin=0.12)
        ax.spines[["top", "left", "right"]].set_visible(False)
    figure.savefig(runner.folder / "devices.png", dpi=90)


def main() -> None:
    file = {"type": Path, "required": True, "help": "MLPerf Tiny's pretrainedResnet.h5"}
    full = Setting("cifar10", epochs=40, seeds=1)
    runner = Runner("devices", __doc__, arguments={"--resnet8": file}, full=full)
    data = runner.data._replace(x=runner.data.x * 255, x_test=runner.data.x_test * 255)
    epochs = runner.setting.epochs

    def train(limits: dict[str, Any], seed: int, backup: Any) -> keras.Model:
        model, loss = keras_l0.load_model(runner.args.resnet8), "sparse_categorical_crossentropy"
        model.compile(keras.optimizers.Adam(RATE), loss, metrics=["accuracy"])
        batches = Augmented(data, BATCH_SIZE, seed, SHIFT)
        budget = keras_l0.Budget(**limits, target="c", cpu=CPU)
        options: dict[str, Any] = {"epochs": epochs, "verbose": 2, "callbacks": [backup]}
        return keras_l0.compress(model, batches, budget=budget, **options)

    for limits in LIMITS:
        named = " and ".join(f"{value:,} {name}" for name, value in limits.items())
        label = f"ResNet-8, {named}, {epochs} epochs"
        runner.row(label, partial(in_c, runner, label, data, partial(train, limits)))
    runner.finish(["accuracy", "accuracy in C", "flash", "RAM", "cycles", "instructions"])
    if runner.rows:
        draw(runner)


if __name__ == "__main__":
    main()
