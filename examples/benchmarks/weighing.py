"""The share of its time that the example in docs/budgets.md spends on weighing files.

    python -m examples.benchmarks.weighing

Each seed runs in a fresh process. The clock starts after the imports.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import keras

from keras_l0._utils.tables import Table, Value
from keras_l0.budget import Meter
from keras_l0.export.frontend import converter

PAGE = Path(__file__).resolve().parents[2] / "docs" / "budgets.md"


def run(seed: int) -> list[float]:
    code = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[0]
    weigh, times = Meter.costs, []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        costs = weigh(*arguments)
        times.append(time.perf_counter() - start)
        return costs

    keras.utils.set_random_seed(seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(Meter, "costs", timed),
        mock.patch.object(converter, "convert", wraps=converter.convert) as convert,
    ):
        os.chdir(folder)
        start = time.perf_counter()
        exec(code, {})
        seconds = time.perf_counter() - start
    return [seconds, len(times), convert.call_count, 100 * sum(times) / seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many")
    runs = []
    for seed in range(parser.parse_args().seeds):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(run, seed).result())
    rows: list[list[Value]] = [[str(seed), *row] for seed, row in enumerate(runs)]
    rows.append(["Mean", *map(statistics.mean, zip(*runs, strict=True))])
    print(Table(["Seed", "Seconds", "Weighings", "Conversions", "Weighing, %"], rows).text())


if __name__ == "__main__":
    main()
