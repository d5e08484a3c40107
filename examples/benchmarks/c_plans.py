"""The time of the C on each core, and a figure of its RAM against its cycles on a Cortex-M4.

    python -m examples.benchmarks.c_plans --pruned-resnet8 pretrainedResnet.h5 resnet8.npz \\
        --resnet8 pretrainedResnet_quant.tflite --kws kws_ref_model.tflite \\
        --vww vww_96_int8.tflite --mobilenet

Each model is optional. The files are those of `examples.benchmarks.c`. The MobileNetV2 has a width
of 0.35, inputs of 96 by 96, ten classes and random weights. It needs the `arm` and `examples`
extras, and with `micro` each output is also compared with TFLite Micro's.

ST's cycles are quoted from MLPerf Tiny's closed division, v1.2 and v1.3. They are from a real
Cortex-M4 with wait states, and ours are estimates with none.
"""

import argparse
import tempfile
from contextlib import suppress
from pathlib import Path

import keras
import numpy as np
from matplotlib import pyplot, ticker

import keras_l0
from examples import datasets
from keras_l0 import c
from keras_l0._utils.tables import Table, Value
from keras_l0.export.c_report import CReport

M4 = "cortex-m4"
CORES = (M4, "cortex-m3", "cortex-m0plus", "rv32imc")
PUBLISHED = {"ResNet-8": 19.8, "Keyword spotting": 5.18, "Visual wake words": 10.7}
RAM_LIMITS = {
    "Pruned ResNet-8": 26_000,
    "Keyword spotting": 11_000,
    "Visual wake words": 22_000,
    "MobileNetV2": 45_000,
}
_LESS_RAM = 0.85


def int8_file(model: keras.Model, samples: np.ndarray, path: Path) -> Path:
    keras_l0.export_c(model, path.with_suffix(".c"), samples=samples, tflite=path, tolerance=100)
    return path


def files(args: argparse.Namespace, folder: Path) -> dict[str, Path]:
    found = {}
    if args.pruned_resnet8:
        model = keras_l0.load_model(args.pruned_resnet8[0])
        model.set_weights(list(np.load(args.pruned_resnet8[1]).values()))
        samples = 255 * datasets.load("cifar10").x[:300]
        found["Pruned ResNet-8"] = int8_file(model, samples, folder / "pruned.tflite")
    found |= dict(zip(PUBLISHED, (args.resnet8, args.kws, args.vww), strict=True))
    if args.mobilenet:
        keras.utils.set_random_seed(0)
        model = keras.applications.MobileNetV2((96, 96, 3), alpha=0.35, weights=None, classes=10)
        samples = np.random.default_rng(0).uniform(-1, 1, (32, 96, 96, 3)).astype("float32")
        for layer in model.layers:  # Without its statistics, every activation would fade to zero.
            if isinstance(layer, keras.layers.BatchNormalization):
                layer.momentum = 0.0
        model(samples, training=True)
        found["MobileNetV2"] = int8_file(model, samples, folder / "mobilenet.tflite")
    return {name: path for name, path in found.items() if path}


def millions(report: CReport) -> str:
    return f"{(report.cycles or report.instructions or 0) / 1e6:.2f}"


def downwards(file: Path, output: Path) -> list[CReport]:
    """From the fastest code to that with the least RAM."""
    found = [keras_l0.export_c(file, output, cpu=M4, ram=10**8)]
    while True:
        try:
            limit = round(_LESS_RAM * found[-1].ram_bytes)
            found.append(keras_l0.export_c(file, output, cpu=M4, ram=limit))
        except c.OverLimit as error:
            with suppress(c.OverLimit):
                found.append(keras_l0.export_c(file, output, cpu=M4, ram=error.nearest.ram_bytes))
            return found


def draw(curves: dict[str, list[CReport]], usual: dict[str, CReport], path: Path) -> None:
    figure, ax = pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")
    for name, reports in curves.items():
        points = np.array([(x.ram_bytes / 1e3, (x.cycles or 0) / 1e6) for x in reports])
        (line,) = ax.plot(*points.T, marker="o", ms=3, label=name)
        point = usual[name].ram_bytes / 1e3, (usual[name].cycles or 0) / 1e6
        ax.plot(*point, marker="*", ms=11, color=line.get_color())
    ax.set(xscale="log", xlabel="RAM, thousands of bytes. A star is the default", ylim=0)
    ax.set(ylabel="Estimated cycles on a Cortex-M4, millions", xticks=[5, 10, 20, 50, 100])
    ax.xaxis.set_major_formatter(ticker.ScalarFormatter())
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.grid(True, alpha=0.3)
    ax.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pruned-resnet8", type=Path, nargs=2, metavar=("H5", "NPZ"))
    for name in ("resnet8", "kws", "vww"):
        parser.add_argument(f"--{name}", type=Path, metavar="TFLITE")
    parser.add_argument("--mobilenet", action="store_true")
    parser.add_argument("--plot", type=Path, default=Path("results/c_ram.png"))
    args = parser.parse_args()
    times: list[list[Value]] = []
    rams: list[list[Value]] = []
    curves, usual = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "model.c")
        for name, file in files(args, Path(folder)).items():
            reports = [keras_l0.export_c(file, output, cpu=cpu) for cpu in CORES]
            times.append([name, str(PUBLISHED.get(name, "")), *map(millions, reports)])
            usual[name], curves[name] = reports[0], downwards(file, output)
            plans = {"fastest": curves[name][0], "default": reports[0]}
            if limit := RAM_LIMITS.get(name):
                plans[f"ram={limit:,}"] = keras_l0.export_c(file, output, cpu=M4, ram=limit)
            for words, x in (plans | {"least RAM": curves[name][-1]}).items():
                exact = "yes" if x.is_exact else "not compared"
                rams.append([name, words, x.ram_bytes, millions(x), x.flash_bytes, exact])
    header = ["Millions", "ST on an M4, published", "M4 cycles", "M3 cycles", "M0+ cycles"]
    print(Table([*header, "RV32IMC instructions"], times).text(), end="\n\n")
    draw(curves, usual, args.plot)
    notes = [f"The figure is {args.plot}. Cycles are estimated, and nothing has run on a board."]
    print(Table(["On an M4", "Plan", "RAM", "M cycles", "Flash", "Exact"], rams, notes).text())


if __name__ == "__main__":
    main()
