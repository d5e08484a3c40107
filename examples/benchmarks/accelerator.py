"""What a step of the recipe costs over a plain step, on whatever device Keras trains on.

    KERAS_BACKEND=jax python -m examples.benchmarks.accelerator

It makes up its data, and runs on any back end without TensorFlow. Each figure is the mean time
of a step in all epochs but the first, which compiles. It includes all that the host does, such as
the final cut. On a processor, pass `--networks LeNet-5 --steps 20` for a short run.
"""

import argparse
import platform
import time
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

import keras_l0
from examples import networks
from keras_l0._utils.tables import Table, Value

NETWORKS: dict[str, Callable[[], keras.Model]] = {
    "LeNet-300-100": networks.lenet300,
    "LeNet-5": networks.lenet5,
    "ResNet-20": networks.resnet20,
    "ResNet-50": networks.resnet50,
}
# The bits, and whether there is a teacher.
VARIANTS = {
    "Ours": (None, False),
    "Ours, 4 bits": (4, False),
    "Ours, a teacher": (None, True),
    "Ours, 4 bits and a teacher": (4, True),
}


def device() -> str:
    if (backend := keras.backend.backend()) == "jax":
        import jax

        name = jax.devices()[0].device_kind
    elif backend == "torch":
        import torch

        name = torch.cuda.get_device_name() if torch.cuda.is_available() else "cpu"
    else:
        import tensorflow as tf

        found = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
        name = next((details.get("device_name", "GPU") for details in found), "cpu")
    return f"{name} ({platform.machine()}), with Keras {keras.__version__} on {backend}"


def seconds_a_step(
    build: Callable[[], keras.Model], args: argparse.Namespace, variant: Any = None
) -> float:
    """Plain training if there is no `variant`."""
    model, random, marks = build(), np.random.default_rng(0), []
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile("adam", loss, steps_per_execution=args.steps_per_execution)
    count = args.steps * args.batch_size
    x, y = random.random((count, *model.input_shape[1:]), np.float32), random.integers(0, 10, count)

    def mark(epoch: int, logs: dict[str, Any]) -> None:
        float(logs["loss"])  # The device has finished once this is known.
        marks.append(time.perf_counter())

    options: dict[str, Any] = {"epochs": args.epochs, "batch_size": args.batch_size, "verbose": 0}
    options |= {"shuffle": False, "callbacks": [keras.callbacks.LambdaCallback(on_epoch_end=mark)]}
    if variant is None:
        model.fit(x, y, **options)
    else:
        bits, teacher = variant[0], build() if variant[1] else None
        keras_l0.compress(model, x, y, compression=8, bits=bits, teacher=teacher, **options)
    return float(np.diff(marks).mean()) / args.steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--steps", type=int, default=200, help="of an epoch")
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--steps-per-execution", type=int, default=1)
    args = parser.parse_args()
    if args.epochs < 2:
        parser.error("--epochs must be at least 2, as the first one compiles the step.")
    warnings.filterwarnings("ignore", "At compression=")  # Made-up data can starve a layer.
    print(f"Device: {device()}")
    rows: list[list[Value]] = []
    for name in args.networks:
        times = {"Plain": seconds_a_step(NETWORKS[name], args)}
        times |= {x: seconds_a_step(NETWORKS[name], args, how) for x, how in VARIANTS.items()}
        rows += [[name, x, 1e3 * t, f"{t / times['Plain']:.2f}"] for x, t in times.items()]
    print(Table(["Network", "Step", "Milliseconds", "Over plain"], rows).text())


if __name__ == "__main__":
    main()
