"""The networks of the paper and of the benchmarks. All give logits, and pixels are in [0, 1].

The LeNets can be built with `tf_keras` as their `api`, for TF-MOT.
"""

from typing import Any

import keras
from keras import layers

Shape = tuple[int, ...]
CIFAR = (32, 32, 3)


def lenet300(api: Any = keras) -> keras.Model:
    """LeNet-300-100: 266,610 parameters, on flat 784-pixel inputs."""
    layers = api.layers
    stack = [layers.Dense(300, "relu"), layers.Dense(100, "relu"), layers.Dense(10)]
    return api.Sequential([api.Input((784,)), *stack], name="lenet300")


def lenet5(api: Any = keras) -> keras.Model:
    """LeNet-5-Caffe: 431,080 parameters, with no activation after the convolutions."""
    layers = api.layers
    features = [layers.Conv2D(20, 5), layers.MaxPool2D(), layers.Conv2D(50, 5), layers.MaxPool2D()]
    head = [layers.Flatten(), layers.Dense(500, "relu"), layers.Dense(10)]
    return api.Sequential([api.Input((28, 28, 1)), *features, *head], name="lenet5")


def _convolved(x: Any, filters: int, size: int = 3, stride: int = 1, relu: bool = True) -> Any:
    padding = "same"
    if x.shape[1] < size and stride == 1:
        # Equal to "same", whose oneDNN gradient is very slow on a map smaller than the kernel.
        x, padding = layers.ZeroPadding2D(size // 2)(x), "valid"
    x = layers.Conv2D(filters, size, stride, padding, use_bias=False)(x)
    x = layers.BatchNormalization(momentum=0.9)(x)
    return layers.ReLU()(x) if relu else x


def _logits(x: Any, classes: int) -> Any:
    """In float32 under mixed precision too, where the highest two would often tie."""
    return layers.Dense(classes, dtype="float32")(x)


def _scaled(units: int, width: float) -> int:
    return max(round(units * width), 4)


def _joined(x: Any, branch: Any, stride: int) -> Any:
    """A residual sum, with a projection where the branch changes the shape."""
    if x.shape != branch.shape:
        x = _convolved(x, branch.shape[-1], 1, stride, relu=False)
    return layers.ReLU()(layers.Add()([x, branch]))


def vgg16(shape: Shape = CIFAR, classes: int = 10, width: float = 1) -> keras.Model:
    """VGG-16 for CIFAR, with BatchNormalization and one hidden dense layer: 15 million."""
    x = image = keras.Input(shape)
    for filters, repeats in [(64, 2), (128, 2), (256, 3), (512, 3), (512, 3)]:
        for _ in range(repeats):
            x = _convolved(x, _scaled(filters, width))
        x = layers.MaxPool2D(padding="same")(x)
    x = layers.Dense(_scaled(512, width), "relu")(layers.Flatten()(x))
    return keras.Model(image, _logits(x, classes), name="vgg16")


def resnet20(shape: Shape = CIFAR, classes: int = 10, width: float = 1) -> keras.Model:
    """ResNet-20: 272,474 trainable parameters."""
    image = keras.Input(shape)
    x = _convolved(image, _scaled(16, width))
    for filters, first_stride in [(16, 1), (32, 2), (64, 2)]:
        for stride in (first_stride, 1, 1):
            branch = _convolved(x, _scaled(filters, width), 3, stride)
            x = _joined(x, _convolved(branch, _scaled(filters, width), relu=False), stride)
    logits = _logits(layers.GlobalAveragePooling2D()(x), classes)
    return keras.Model(image, logits, name="resnet20")


def resnet50(shape: Shape = CIFAR, classes: int = 100, width: float = 1) -> keras.Model:
    """ResNet-50 with a 3x3 stem, for small images: 24 million."""
    image = keras.Input(shape)
    x = _convolved(image, _scaled(64, width))
    for filters, first_stride, blocks in [(64, 1, 3), (128, 2, 4), (256, 2, 6), (512, 2, 3)]:
        for stride in (first_stride, *[1] * (blocks - 1)):
            narrow = _scaled(filters, width)
            branch = _convolved(_convolved(x, narrow, 1), narrow, 3, stride)
            x = _joined(x, _convolved(branch, 4 * narrow, 1, relu=False), stride)
    logits = _logits(layers.GlobalAveragePooling2D()(x), classes)
    return keras.Model(image, logits, name="resnet50")


def mobilenet(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    """A small MobileNetV2: inverted residual blocks with depthwise convolutions."""
    image = keras.Input(shape)
    x = _convolved(image, 16, 3, 2)
    for filters, stride in [(16, 1), (32, 2), (32, 1), (64, 2), (64, 1)]:
        branch = _convolved(x, 3 * x.shape[-1], 1)
        branch = layers.DepthwiseConv2D(3, stride, "same", use_bias=False)(branch)
        branch = layers.ReLU(6)(layers.BatchNormalization(momentum=0.9)(branch))
        branch = _convolved(branch, filters, 1, relu=False)
        x = layers.Add()([x, branch]) if x.shape == branch.shape else branch
    logits = layers.Dense(classes)(layers.GlobalAveragePooling2D()(_convolved(x, 128, 1)))
    return keras.Model(image, logits, name="mobilenet")


@keras.saving.register_keras_serializable("examples")
class DecoderBlock(layers.Layer):
    """Causal attention and a feed-forward layer, written as a custom block."""

    def build(self, shape: Shape) -> None:
        width = shape[-1]
        self.attention = layers.MultiHeadAttention(4, width // 4)
        self.wide, self.narrow = layers.Dense(4 * width, "gelu"), layers.Dense(width)
        self.norms = [layers.LayerNormalization(), layers.LayerNormalization()]
        self.call(keras.KerasTensor(shape))

    def call(self, x: Any) -> Any:
        normal = self.norms[0](x)
        x = x + self.attention(normal, normal, use_causal_mask=True)
        return x + self.narrow(self.wide(self.norms[1](x)))


def transformer(length: int = 16, symbols: int = 95, width: int = 64) -> keras.Model:
    """Two decoder blocks that predict the next symbol. A causal convolution tells the order."""
    text = keras.Input((length,), dtype="int32")
    x = layers.Conv1D(width, 2, padding="causal")(layers.Embedding(symbols, width)(text))
    x = layers.LayerNormalization()(DecoderBlock()(DecoderBlock()(x)))
    return keras.Model(text, layers.Dense(symbols)(x), name="transformer")
