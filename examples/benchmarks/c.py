"""What `export_c` gives on an emulated Cortex-M, and how its instructions fall with the density.

    python -m examples.benchmarks.c --pruned-resnet8 pretrainedResnet.h5 resnet8.npz \\
        --pruned-lenet300 lenet300.npz --resnet8 pretrainedResnet_quant.tflite \\
        --kws kws_ref_model.tflite --vww vww_96_int8.tflite

Each model is optional. The .h5 and .tflite files are MLPerf Tiny's, from `benchmark/training` of
mlcommons/tiny. An .npz file holds pruned weights: `np.savez(path, *model.get_weights())`. It needs
the `arm` and `examples` extras, and with `micro` each output is also compared with TFLite Micro's.

The baseline is quoted, and not measured here: TFLite Micro 90b983c, a release build with only the
operators in use, with CMSIS-NN 99f736a at -O3, built by arm-none-eabi-gcc 12.2 and counted in qemu.
Its flash is that of the whole firmware. Its pruned ResNet-8 has a quarter of the weights.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
from matplotlib import pyplot

import keras_l0
from examples import datasets, networks
from keras_l0._utils.tables import Table, Value
from keras_l0.c import cpus
from keras_l0.c.measuring import toolchain
from keras_l0.export import export_c
from keras_l0.export.c_report import CReport
from keras_l0.export.verify import c_runner

M4, M0 = "cortex-m4", "cortex-m0plus"
BASELINE = {  # instructions, flash, arena
    ("Pruned ResNet-8", M4): (31_180_000, 103_768, 61_684),
    ("Pruned ResNet-8", M0): (97_600_000, None, None),  # That of the unpruned file.
    ("Pruned LeNet-300-100", M4): (76_004, 62_796, 2_020),
    ("ResNet-8", M4): (29_880_000, 150_272, 54_996),
    ("Keyword spotting", M4): (7_850_000, 109_092, 22_820),
    ("Visual wake words", M4): (24_740_000, 388_444, 100_708),
}
LIMITS = {"Pruned ResNet-8": 4_500_000, "Pruned LeNet-300-100": 200_000}
LAYERS: dict[str, tuple[tuple[int, ...], Any, float]] = {  # and CMSIS-NN's for a multiply-add
    "3x3 convolution, 32 to 32 channels, 16x16": (
        (16, 16, 32),
        lambda: keras.layers.Conv2D(32, 3, padding="same", activation="relu"),
        2.4,
    ),
    "Dense layer, 1024 to 256": ((1024,), lambda: keras.layers.Dense(256, "relu"), 2.2),
}
DENSITIES = (1, 0.75, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02)


def row(name: str, report: CReport, accuracy: float | None = None, remark: str = "") -> list[Value]:
    ours = [report.instructions, report.cycles, report.flash_bytes, report.ram_bytes]
    theirs = [x or "" for x in BASELINE[name, report.cpu or ""]]
    share = "" if accuracy is None else f"{accuracy:.1%}"
    exact = "yes" if report.is_exact else "not compared"
    return [name + remark, report.cpu, *ours, share, exact, *theirs]


def accuracy_of(written: export_c.Written, data: datasets.Data) -> float:
    """That of the C itself, on the whole test set."""
    (outputs,), _ = c_runner.run(written.compiled, [[x[None]] for x in data.x_test])
    return float(np.mean(outputs[:, 0].argmax(-1) == data.y_test))


def pruned_rows(
    name: str, model: keras.Model, weights: Path, data: datasets.Data, folder: Path
) -> Iterator[list[Value]]:
    """From Keras, and then its int8 file on other cores, within a limit, and for TFLite Micro."""
    model.set_weights(list(np.load(weights).values()))
    path, twin, samples = folder / "model.c", folder / "twin.tflite", data.x[:300]
    written = export_c.write(model, path, samples=samples, cpu=M4, tflite=twin)
    accuracy = accuracy_of(written, data)
    yield row(name, written.report, accuracy)
    if (name, M0) in BASELINE:
        yield row(name, keras_l0.export_c(twin, path, cpu=M0), accuracy)
    report = keras_l0.export_c(twin, path, cpu=M4, instructions=LIMITS[name])
    yield row(name, report, accuracy, f", instructions={LIMITS[name]:,}")

    form: dict[str, Any] = {"target": "micro", "quantize": "int8", "sparse": True}
    file = keras_l0.export_tflite(model, twin, samples=samples, **form)
    # The C gives this file's outputs in TFLite Micro exactly, and far sooner.
    share = f"{accuracy_of(export_c.write(twin, path), data):.1%}"
    title = f"{name}, as a sparse file for {file.oldest_runtime}"
    yield [title, "", "", "", file.bytes, file.arena_bytes, share, "", "", "", ""]


def model_rows(args: argparse.Namespace, folder: Path) -> Iterator[list[Value]]:
    if args.pruned_resnet8:
        data, (model, weights) = datasets.load("cifar10"), args.pruned_resnet8
        data = data._replace(x=255 * data.x[:300], x_test=255 * data.x_test)
        yield from pruned_rows("Pruned ResNet-8", keras_l0.load_model(model), weights, data, folder)
    if args.pruned_lenet300:
        data, model = datasets.load("mnist").shaped((784,)), networks.lenet300()
        yield from pruned_rows("Pruned LeNet-300-100", model, args.pruned_lenet300, data, folder)
    files = {"ResNet-8": args.resnet8, "Keyword spotting": args.kws, "Visual wake words": args.vww}
    for name, file in files.items():
        if file:
            yield row(name, keras_l0.export_c(file, folder / "model.c", cpu=M4))


def per_multiply_add(layer: str, density: float, folder: Path) -> list[float]:
    """Instructions for each multiply-add of the unpruned layer, on the M4 and on the M0+."""
    keras.utils.set_random_seed(0)
    shape, build, _ = LAYERS[layer]
    model, twin = keras.Sequential([keras.Input(shape), build()]), folder / "layer.tflite"
    count = model.weights[0].numpy().size * np.prod(model.output_shape[1:-1])
    if density < 1:
        keras_l0.prune(model, sparsity=1 - density, verbose=False)
    samples, path = np.random.default_rng(0).random((16, *shape)), folder / "layer.c"
    first = keras_l0.export_c(model, path, samples=samples, cpu=M4, tflite=twin, tolerance=1)
    return [(x.instructions or 0) / count for x in (first, keras_l0.export_c(twin, path, cpu=M0))]


def draw(curves: dict[str, np.ndarray], densities: list[float], path: Path) -> None:
    figure, axes = pyplot.subplots(1, len(curves), figsize=(9, 3.6), layout="constrained")
    for ax, (name, found) in zip(axes, curves.items(), strict=True):
        for cpu, counts in zip(("Cortex-M4", "Cortex-M0+"), found.T, strict=True):
            ax.plot(100 * np.array(densities), counts, marker="o", ms=4, label=cpu)
        ax.axhline(LAYERS[name][2], color="C0", linestyle="--", label="CMSIS-NN on an M4, quoted")
        ax.set(title=name, xlabel="Weights that are not zero, %", xlim=0, ylim=0)
        ax.grid(True, alpha=0.3)
    axes[0].set_ylabel("Instructions for each multiply-add\nof the unpruned layer")
    axes[-1].legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pruned-resnet8", type=Path, nargs=2, metavar=("H5", "NPZ"))
    parser.add_argument("--pruned-lenet300", type=Path, metavar="NPZ")
    for name in ("resnet8", "kws", "vww"):
        parser.add_argument(f"--{name}", type=Path, metavar="TFLITE")
    parser.add_argument("--densities", type=float, nargs="+", default=list(DENSITIES))
    parser.add_argument("--plot", type=Path, default=Path("results/c.png"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        rows = list(model_rows(args, Path(name)))
        curves = {
            layer: np.array([per_multiply_add(layer, x, Path(name)) for x in args.densities])
            for layer in LAYERS
        }
    header = ["Model", "Core", "Instructions", "Estimated cycles", "Flash", "RAM", "Accuracy"]
    header += ["Exact", "Baseline: instructions", "flash", "arena"]
    if rows:
        print(Table(header, rows).text(), end="\n\n")
    header = ["Instructions for a multiply-add", "Core", *(f"{x:.0%}" for x in args.densities)]
    rows = [
        [layer, cpu, *(f"{count:.2f}" for count in counts)]
        for layer, found in curves.items()
        for cpu, counts in zip((M4, M0), found.T, strict=True)
    ]
    draw(curves, args.densities, args.plot)
    compiler = toolchain.cross_compiler(cpus.USUAL)
    notes = [
        f"Compiled by {compiler.name} at -O2. The figure is {args.plot}.",
        "Instructions are not cycles, and nothing has run on a board.",
    ]
    print(Table(header, rows, notes).text())


if __name__ == "__main__":
    main()
