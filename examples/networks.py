"""The networks of the paper. All take pixels in [0, 1] and give logits."""

import keras
from keras import layers


def lenet300() -> keras.Model:
    """LeNet-300-100: 266,610 parameters, on flat 784-pixel inputs."""
    stack = [layers.Dense(300, "relu"), layers.Dense(100, "relu"), layers.Dense(10)]
    return keras.Sequential([keras.Input((784,)), *stack], name="lenet300")


def lenet5() -> keras.Model:
    """LeNet-5-Caffe: 431,080 parameters, with no activation after the convolutions."""
    features = [layers.Conv2D(20, 5), layers.MaxPool2D(), layers.Conv2D(50, 5), layers.MaxPool2D()]
    head = [layers.Flatten(), layers.Dense(500, "relu"), layers.Dense(10)]
    return keras.Sequential([keras.Input((28, 28, 1)), *features, *head], name="lenet5")
