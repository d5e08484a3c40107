"""`prune_neurons(model, 0.3)` on five `keras.applications` networks, with random weights.

    python -m examples.benchmarks.applications

Each result has to run, train for a step, and give the same outputs after saving and loading.
"""

import argparse
import tempfile
import time
from pathlib import Path

import keras
import numpy as np

import keras_l0
from keras_l0._utils.tables import Table, Value

NETWORKS = ["VGG16", "ResNet50", "MobileNetV2", "DenseNet121", "EfficientNetB0"]


def measure(name: str) -> list[Value]:
    model = getattr(keras.applications, name)(weights=None)
    start = time.perf_counter()
    small = keras_l0.prune_neurons(model, 0.3)
    seconds = time.perf_counter() - start

    x = np.random.default_rng(0).random((2, *model.input_shape[1:]), np.float32)
    small.compile(keras.optimizers.SGD(1e-4), "sparse_categorical_crossentropy", run_eagerly=True)
    if not np.isfinite(small.train_on_batch(x, np.arange(2))):
        raise RuntimeError(f"The pruned {name} does not train.")
    with tempfile.TemporaryDirectory() as folder:
        small.save(Path(folder, "small.keras"))
        loaded = keras.saving.load_model(Path(folder, "small.keras"), compile=False)
    np.testing.assert_allclose(loaded(x), small(x), rtol=1e-5)
    before, after = model.count_params(), small.count_params()
    return [name, before, after, f"{after / before:.1%}", f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=NETWORKS)
    rows = [measure(name) for name in parser.parse_args().networks]
    print(Table(["Network", "Parameters", "After", "Left", "Seconds"], rows).text())


if __name__ == "__main__":
    main()
