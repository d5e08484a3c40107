"""Recurrent layers and state as C, on an emulated Cortex-M4.

    python -m examples.benchmarks.c_recurrent --files okay_nabu.tflite

The layers have random weights, and six inputs and a dense layer of six outputs. The files are
optional: `okay_nabu.tflite` is from esphome/micro-wake-word-models, and keeps its state in
variables. It needs the `arm` extra, and with `micro` each output is compared with TFLite Micro's.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np

import keras_l0
from keras_l0._utils.tables import Table, Value
from keras_l0.export.c_report import CReport

CPU, UNITS, INPUTS, SPARSITY = "cortex-m4", 32, 6, 0.8
HEADER = ["Model", "Flash", "RAM", "Estimated cycles", "For a multiply-add", "Share", "Exact"]


def exported(kind: str, steps: int, sparsity: float, folder: Path) -> tuple[CReport, int]:
    """The report, and the multiply-adds of the unpruned model."""
    keras.utils.set_random_seed(0)
    layer, last = getattr(keras.layers, kind)(UNITS), keras.layers.Dense(6)
    model = keras.Sequential([keras.Input((steps, INPUTS)), layer, last])
    count = steps * sum(x.numpy().size for x in layer.weights[:2]) + last.kernel.numpy().size
    if sparsity:
        keras_l0.prune(model, sparsity=sparsity, verbose=False)
    samples = np.random.default_rng(0).normal(size=(64, steps, INPUTS)).astype("float32")
    return keras_l0.export_c(model, folder / "model.c", samples=samples, cpu=CPU), count


def row(name: str, report: CReport, count: int = 0, whole: CReport | None = None) -> list[Value]:
    cycles = report.cycles or 0
    each = f"{cycles / count:.2f}" if count else ""
    share = f"{cycles / (whole.cycles or 1):.2f}" if whole else ""
    exact = "yes" if report.is_exact else "not compared"
    return [name, report.flash_bytes, report.ram_bytes, cycles, each, share, exact]


def rows(kinds: list[str], steps: int, files: list[Path], folder: Path) -> Iterator[list[Value]]:
    yield row(f"LSTM({UNITS}), 16 steps", *exported("LSTM", 16, 0, folder))
    for kind in kinds:
        name, (whole, count) = f"{kind}({UNITS}), {steps} steps", exported(kind, steps, 0, folder)
        yield row(name, whole, count)
        yield row(f"{name}, {SPARSITY:.0%} pruned", *exported(kind, steps, SPARSITY, folder), whole)
    for file in files:
        yield row(file.name, keras_l0.export_c(file, folder / "model.c", cpu=CPU))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--layers", nargs="*", default=["LSTM", "GRU", "SimpleRNN"])
    parser.add_argument("--steps", type=int, default=128)
    parser.add_argument("--files", type=Path, nargs="+", default=[], metavar="TFLITE")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        found = list(rows(args.layers, args.steps, args.files, Path(name)))
    notes = [
        "A multiply-add is one of the unpruned model's, and a share is of that model's cycles.",
        "RAM includes the state. Cycles are estimated, and nothing has run on a board.",
    ]
    print(Table(HEADER, found, notes).text())


if __name__ == "__main__":
    main()
