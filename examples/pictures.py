"""Draws the pictures of the docs, for LeNet-300-100 on MNIST.

python -m examples.pictures
"""

from functools import partial
from typing import Any

import keras
from matplotlib import pyplot

import keras_l0
from examples import recipes
from examples.networks import lenet300
from examples.runner import Runner, Setting
from keras_l0 import plots

PENALTIES = {
    "trained with l2 + l0, one cut": keras_l0.L0L2(l0=4e-5, l2=1e-5),
    "trained with l2, one cut": keras.regularizers.L2(1e-5),
}


def main() -> None:
    runner = Runner("pictures", __doc__, full=Setting("mnist", epochs=20))
    data, epochs = runner.data.shaped((784,)), runner.setting.epochs

    def train(penalty: keras.Regularizer, backup: Any) -> keras.Model:
        model = recipes.compiled(lenet300())
        keras_l0.regularize(model, penalty)
        return recipes.fit(model, data, epochs, recipes.cosine(epochs, 0.5), backup)

    models = {name: runner.model(name, 0, partial(train, x)) for name, x in PENALTIES.items()}
    ratios = [1, 2, 4, 8, 16, 24, 32, 48, 64, 90]
    curves = [
        keras_l0.compression_curve(
            model, data.x_test, data.y_test, ratios=ratios, batch_size=1000, label=name
        )
        for name, model in models.items()
    ]
    ax = plots.curves(*curves)
    ax.set(title="LeNet-300-100 on MNIST, no fine-tuning", ylim=(0.8, 1))
    pyplot.savefig(runner.folder / "curves.png", dpi=100)

    model = recipes.compiled(lenet300())
    options: dict[str, Any] = {"epochs": epochs, "batch_size": recipes.BATCH_SIZE, "verbose": 0}
    small = keras_l0.compress(model, data.x, data.y, compression=90, **options)
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
    plots.layers(small, baseline=model, ax=axes[0])
    penalized, plain = models.values()
    plots.histograms(plain, penalized, ax=axes[1])
    plots.training(small.history, ax=axes[2])
    figure.savefig(runner.folder / "plots.png", dpi=80)
    print(f"The pictures are in {runner.folder}.")


if __name__ == "__main__":
    main()
