"""The processor time of `prune(compression=2, samples=)` on large networks with random weights.

    python -m examples.benchmarks.calibration_time

The networks are ResNet-50 with 128 samples of 224 by 224 pixels, and three Dense layers with 512
samples, at two widths. The samples are noise in which neighbours are correlated. The peak memory
is the whole process's, on Linux. To time another release, run this file with that one installed.
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial

import keras
import numpy as np
import scipy.ndimage

import keras_l0
from keras_l0._utils.tables import Table, Value


def dense(width: int) -> keras.Model:
    hidden = [keras.layers.Dense(width, "relu") for _ in range(2)]
    return keras.Sequential([keras.Input((width,)), *hidden, keras.layers.Dense(10)])


NETWORKS: dict[str, tuple[Callable[[], keras.Model], int]] = {
    "dense-2M": (partial(dense, 1000), 512),
    "dense-20M": (partial(dense, 3162), 512),
    "resnet50": (partial(keras.applications.ResNet50, weights=None), 128),
}


def measure(name: str) -> list[Value]:
    keras.utils.set_random_seed(0)
    build, count = NETWORKS[name]
    model = build()
    noise = np.random.default_rng(0).standard_normal((count, *model.input_shape[1:]), np.float32)
    samples = scipy.ndimage.gaussian_filter(noise, [0] + [2] * (noise.ndim - 1))
    start = time.process_time()
    report = keras_l0.prune(model, compression=2, samples=samples, verbose=False)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    assert report.calibration is not None
    return [name, model.count_params(), seconds, peak, report.calibration.relative_error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    rows = [measure(name) for name in parser.parse_args().networks]
    header = ["Network", "Parameters", "Processor seconds", "Peak GB so far", "Relative error"]
    print(Table(header, rows).text())


if __name__ == "__main__":
    main()
