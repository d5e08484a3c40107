"""Prunes in a `GradientTape` loop: on one device, on several, or on several machines.

python examples/custom_loop.py               # the default device
python examples/custom_loop.py --mirrored    # every GPU, or two logical CPUs
TF_CONFIG=... python examples/custom_loop.py # one worker of a cluster
"""

import os
import sys
import zlib
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_l0

STEPS, BATCH_SIZE = 200, 64


def choose_strategy() -> tf.distribute.Strategy:
    if "TF_CONFIG" in os.environ:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if "--mirrored" not in sys.argv:
        return tf.distribute.get_strategy()
    if tf.config.list_physical_devices("GPU"):
        return tf.distribute.MirroredStrategy()
    halves = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], halves)
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def main() -> None:
    strategy = choose_strategy()
    x = np.random.default_rng(0).normal(size=(1024, 20)).astype("float32")
    data = tf.data.Dataset.from_tensor_slices((x, x[:, :1] - x[:, 1:2])).repeat().batch(BATCH_SIZE)

    with strategy.scope():
        layers = [keras.layers.Dense(32, "relu"), keras.layers.Dense(1)]
        model = keras.Sequential([keras.Input((20,)), *layers])
        keras_l0.regularize(model, keras_l0.L0L2(l0=1e-4, l2=1e-5))
        optimizer = keras.optimizers.Adam(1e-2)
        optimizer.build(model.trainable_variables)
        pruner = keras_l0.Pruner(model, sparsity=0.9, end_step=STEPS * 3 // 4)

    def replica_step(x: Any, y: Any) -> Any:
        with tf.GradientTape() as tape:
            error = tf.reduce_sum(tf.square(model(x, training=True) - y)) / BATCH_SIZE
            loss = error + tf.nn.scale_regularization_loss(model.losses)
        optimizer.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)
        return error

    @tf.function
    def train_step(batch: Any) -> Any:
        return strategy.reduce("SUM", strategy.run(replica_step, batch), axis=None)

    batches = iter(strategy.experimental_distribute_dataset(data))
    for step in range(STEPS):
        pruner.update(step)
        error = train_step(next(batches))

    copies = [strategy.experimental_local_results(layer.kernel.value) for layer in layers]
    for kernels in zip(*copies, strict=True):
        kept = np.concatenate([kernel.numpy().ravel() != 0 for kernel in kernels])
        print(f"{kept.sum()} of {kept.size} weights, mask {zlib.crc32(kept.tobytes()):08x}")
    print(f"Mean squared error: {float(error):.4f}")


if __name__ == "__main__":
    main()
