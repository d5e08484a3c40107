"""One wide dense layer in float32: dense, pruned weight by weight, and pruned in 1x4 blocks.

    python -m examples.benchmarks.blocks

Times are for one example on one thread in LiteRT, and include the call from Python.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import keras

import keras_l0
from examples import latency
from keras_l0._utils.quiet import native_logs_filtered
from keras_l0._utils.tables import Table, Value


def export(width: int, **cut: Any) -> tuple[str, bytes]:
    """The encoding that export chose, and the file."""
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((width,)), keras.layers.Dense(width)])
    if cut:
        keras_l0.prune(model, **cut)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "layer.tflite")
        report = keras_l0.export_tflite(model, path, target="latency")
        return report.tensors[0].encoding, path.read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--sparsity", type=float, nargs="+", default=[0.9])
    parser.add_argument("--seconds", type=float, default=5, help="how long to time the files for")
    args = parser.parse_args()

    files = {"Dense": export(args.width)}
    for sparsity in args.sparsity:
        files[f"Single weights, {sparsity:.0%}"] = export(args.width, sparsity=sparsity)
        files[f"1x4 blocks, {sparsity:.0%}"] = export(args.width, sparsity=sparsity, pattern="1x4")
    with native_logs_filtered():
        loaded = {name: latency.load(content) for name, (_, content) in files.items()}
    times = latency.medians(loaded, args.seconds)
    rows: list[list[Value]] = [
        [name, encoding, len(content), f"{times[name]:.1f}", f"{times['Dense'] / times[name]:.2f}"]
        for name, (encoding, content) in files.items()
    ]
    print(Table(["Layer", "Encoding", "Bytes", "Microseconds", "Speed"], rows).text())


if __name__ == "__main__":
    main()
