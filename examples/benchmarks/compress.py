"""`compress` with its defaults on both LeNets, from random weights: test error in percent.

    python -m examples.benchmarks.compress

The teacher is LeNet-300-100 trained with dropout. Compare `seconds` with the plain `fit` only if
both ran on an otherwise idle machine.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras

import keras_l0
from examples import recipes
from examples.networks import lenet5, lenet300
from examples.runner import Run, Runner, Setting

Network = Callable[[], keras.Model]
PUBLISHED = {"LeNet-300-100, 90x": "1.85", "LeNet-5, 359x": "0.97"}


def main() -> None:
    runner = Runner("compress", __doc__, full=Setting("mnist", epochs=50))
    epochs = {lenet300: runner.setting.epochs, lenet5: round(0.76 * runner.setting.epochs)}

    def teacher(seed: int) -> keras.Model:
        def train(backup: Any) -> keras.Model:
            stack = [x for layer in lenet300().layers for x in (keras.layers.Dropout(0.2), layer)]
            model = recipes.compiled(keras.Sequential([keras.Input((784,)), *stack]))
            length = round(0.6 * epochs[lenet300])
            cosine = recipes.cosine(length, 0.5)
            return recipes.fit(model, runner.data.shaped((784,)), length, cosine, backup)

        return runner.model("teacher", seed, train)

    def compress(network: Network, ratio: float, taught: bool, seed: int) -> Run:
        options: dict[str, Any] = {"teacher": teacher(seed) if taught else None, "verbose": 0}
        model = recipes.compiled(network())
        data = runner.data.shaped(model.input_shape[1:])
        options |= {"epochs": epochs[network], "batch_size": recipes.BATCH_SIZE}
        small = keras_l0.compress(model, data.x, data.y, compression=ratio, **options)
        small.save(runner.path(f"{model.name} {ratio}{' taught' * taught}", seed, ".keras"))
        return recipes.score(small, data, baseline=model)

    def plain(_: int) -> Run:
        model = recipes.fit(recipes.compiled(lenet5()), runner.data, epochs[lenet5])
        return recipes.score(model, runner.data)

    runner.row("Teacher", lambda seed: recipes.score(teacher(seed), runner.data.shaped((784,))))
    runner.row("LeNet-300-100, 90x", partial(compress, lenet300, 90, False))
    runner.row("LeNet-300-100, 90x, taught", partial(compress, lenet300, 90, True))
    runner.row("LeNet-300-100, 150x, taught", partial(compress, lenet300, 150, True))
    runner.row("LeNet-5, 359x", partial(compress, lenet5, 359, False))
    runner.row("LeNet-5, 500x", partial(compress, lenet5, 500, False))
    runner.row("LeNet-5, plain fit", plain)
    runner.finish(["error", "compression", "seconds"], PUBLISHED)


if __name__ == "__main__":
    main()
