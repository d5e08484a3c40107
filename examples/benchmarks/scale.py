"""Time and extra memory of a global `prune`, on ResNet-50 and on up to ten times its size.

    python -m examples.benchmarks.scale

Each model is pruned in a fresh process. Memory is the peak resident size above what the built
model held, so it includes the masks that stay. It reads `/proc`, and so needs Linux.
"""

import argparse
import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import keras

import keras_l0
from keras_l0._utils.tables import Table, Value


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def measure(copies: int, target: dict[str, float]) -> list[Value]:
    """Prunes this many ResNet-50s side by side in one model."""
    images = keras.Input((224, 224, 3))
    towers = [keras.applications.ResNet50(weights=None, name=f"tower{i}") for i in range(copies)]
    model = keras.Model(images, [tower(images) for tower in towers])
    prune = keras_l0.prune
    warnings.filterwarnings("ignore", "At ")  # Random weights starve some layers.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    report = prune(model, compression=target.get("compression"), sparsity=target.get("sparsity"))
    seconds, extra = time.perf_counter() - start, resident_bytes("VmHWM") - before
    size = sum(layer.parameters for layer in report.layers)
    goal = " ".join(f"{name}={value:g}" for name, value in target.items())
    return [
        size,
        goal,
        f"{seconds:.2f}",
        f"{seconds / size * 1e9:.0f}",
        f"{extra / (4 * size):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 3, 10])
    rows = []
    for copies in parser.parse_args().copies:
        for target in ({"sparsity": 0.9}, {"compression": 10.0}):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append(pool.submit(measure, copies, target).result())
    header = ["Weights", "Target", "Seconds", "ns per weight", "Extra memory / kernel bytes"]
    print(Table(header, rows).text())


if __name__ == "__main__":
    main()
