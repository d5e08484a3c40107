"""`compress` with its defaults on both LeNets, from random weights: test error in percent.

    python -m examples.benchmarks.compress

The teacher is LeNet-300-100 trained with dropout. Compare `seconds` with the plain `fit` only if
both ran on an otherwise idle machine.
"""

from typing import Any

import keras

from examples import lenets, recipes
from examples.lenets import LENET5, LENET300
from examples.runner import Run

PUBLISHED = {"LeNet-300-100, compress, 90x": "1.85", "LeNet-5, compress, 359x": "0.97"}


def main() -> None:
    runner = lenets.runner("compress", __doc__)

    def teacher(seed: int) -> keras.Model:
        def train(backup: Any) -> keras.Model:
            dense = LENET300.build().layers
            stack = [x for layer in dense for x in (keras.layers.Dropout(0.2), layer)]
            model = recipes.compiled(keras.Sequential([keras.Input(LENET300.shape), *stack]))
            epochs = round(0.6 * LENET300.epochs(runner))
            cosine = recipes.cosine(epochs, 0.5)
            return recipes.fit(model, LENET300.data(runner), epochs, cosine, backup)

        return runner.model("teacher", seed, train)

    def plain(_: int) -> Run:
        model = recipes.fit(recipes.compiled(LENET5.build()), runner.data, LENET5.epochs(runner))
        return recipes.score(model, runner.data)

    runner.row("Teacher", lambda seed: recipes.score(teacher(seed), LENET300.data(runner)))
    lenets.compress_row(runner, LENET300, 90)
    for ratio in runner.sweep(90, 150):
        lenets.compress_row(runner, LENET300, ratio, teacher)
    for ratio in runner.sweep(359, 500):
        lenets.compress_row(runner, LENET5, ratio)
    runner.row("LeNet-5, plain fit", plain)
    runner.finish(["error", "compression", "seconds"], PUBLISHED)


if __name__ == "__main__":
    main()
