"""How much time `prune_neurons` saves, with and without `multiple_of`.

    python -m examples.benchmarks.widths

The network is VGG-16 for CIFAR with random weights, as the time depends only on the shapes. It is
that of the file exported for latency, for one example on one thread; it needs an idle machine.
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import keras

import keras_l0
from examples import latency
from examples.networks import vgg16
from keras_l0._utils.tables import Table, Value

FRACTIONS = (0.15, 0.3, 0.45)


def exported(model: keras.Model) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.tflite")
        keras_l0.export_tflite(model, path, target="latency")
        return path.read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=float, default=0.5, help="scales the network's filters")
    parser.add_argument("--seconds", type=float, default=20)
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    whole = vgg16(width=args.width)
    models = {"Whole": whole}
    for fraction, multiple in product(FRACTIONS, (1, 16)):
        label = f"fraction={fraction}, multiple_of={multiple}"
        models[label] = keras_l0.prune_neurons(whole, fraction, multiple_of=multiple)
    flops = {label: keras_l0.report(model).flops or 0 for label, model in models.items()}
    loaded = {label: latency.load(exported(model)) for label, model in models.items()}
    times = latency.medians(loaded, args.seconds)
    rows: list[list[Value]] = [
        [x, round(times[x]), *(f"{1 - cost[x] / cost['Whole']:.1%}" for cost in (flops, times))]
        for x in models
    ]
    print(Table(["", "Microseconds", "FLOPs saved", "Time saved"], rows).text())


if __name__ == "__main__":
    main()
