"""Trains and prunes a digit classifier for the firmware, and picks a digit that it has not seen.

It writes model.c, model.h and input.bin to the current folder. The digits are from MNIST (LeCun,
Cortes and Burges).
"""

from pathlib import Path

import keras
from keras import layers

import keras_l0
from examples import datasets


def main() -> None:
    keras.utils.set_random_seed(0)
    data = datasets.packaged_digits()
    features = [
        layers.Conv2D(12, 5, 2, activation="relu"),
        layers.Conv2D(24, 3, 2, activation="relu"),
    ]
    model = keras.Sequential(
        [keras.Input((28, 28, 1)), *features, layers.Flatten(), layers.Dense(10)]
    )
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(5e-3), loss, metrics=["accuracy"])
    pruning = keras_l0.Pruning(sparsity=0.75, begin_epoch=1, end_epoch=4)
    model.fit(data.x, data.y, batch_size=64, epochs=6, callbacks=[pruning], verbose=0)
    print(keras_l0.export_c(model, "model.c", samples=data.x[:300]))
    if not Path("input.bin").exists():
        data.x_test[0].tofile("input.bin")
        print(f"The digit in input.bin is a {data.y_test[0]}.")


if __name__ == "__main__":
    main()
