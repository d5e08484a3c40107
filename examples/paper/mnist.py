"""Experiment 2: both LeNets on MNIST, with global pruning and fine-tuning. Test error in percent.

    python -m examples.paper.mnist

NORM has one set of strengths for the network, SEP an l0 for each layer, and `compress` none.
"""

from functools import partial

from examples import lenets
from examples.lenets import LENET5, LENET300
from examples.paper.scheme import Norm, Scheme, Sep, Trial, Tuning

# The ratio, and the settings that came closest. The first was chosen on the validation split,
# for NORM in shorter runs.
TRIALS: dict[lenets.LeNet, dict[str, tuple[float, list[Trial]]]] = {
    LENET300: {
        "NORM": (
            90,
            [
                Trial(Norm(2.5e-5, 1e-4), 4e-3, length=4),
                Trial(Norm(2e-5, 3e-5), 4e-3, length=6),
                Trial(Norm(4e-5, 3e-5), 4e-3, length=4),
                Trial(Norm(4e-5, 3e-5), 6e-3),
                Trial(Norm(4e-5, 3e-5), 1e-3, 64),
            ],
        ),
        "SEP": (
            96,
            [
                Trial(Sep((6e-5,) * 3, 3e-5, 2.5)),
                Trial(Sep((2.5e-5, 1.6e-5, 4e-6), 1e-4), 4e-3, length=4),
                Trial(Sep((2.2e-5, 2.5e-5, 1.5e-5), 1e-4), 4e-3, length=4),
                Trial(Sep((2.7e-5, 1e-5, 1.8e-6), 1e-4), 4e-3, length=4),
            ],
        ),
    },
    LENET5: {
        "NORM": (
            200,
            [
                Trial(Norm(5e-5, 3e-5)),
                Trial(Norm(3e-5, 3e-5), batch_size=64),
                Trial(Norm(3e-5, 3e-5), 6e-3),
            ],
        ),
        "SEP": (
            359,
            [
                Trial(Sep((1.5e-5, 5e-5, 1e-4, 5e-5), 1e-5), 3e-3, tuning=Tuning(8e-3)),
                Trial(Sep((2.5e-5, 4.5e-5, 6e-5, 4e-5), 1e-5), 3e-3, tuning=Tuning(8e-3), length=2),
                Trial(Sep((6e-6, 3e-5, 8e-5, 2e-5), 3e-5), tuning=Tuning(8e-3)),
                Trial(Sep((6e-6, 3e-5, 8e-5, 2e-5), 3e-5)),
            ],
        ),
    },
}
PUBLISHED = {
    "LeNet-300-100, dense": "1.64",
    "LeNet-300-100, NORM": "1.85",
    "LeNet-300-100, SEP": "1.99",
    "LeNet-5, dense": "0.80",
    "LeNet-5, NORM": "0.99",
    "LeNet-5, SEP": "0.97",
}


def main() -> None:
    runner = lenets.runner("mnist", __doc__)
    for net, ratio in runner.sweep((LENET300, 90), (LENET5, 359)):
        scheme = Scheme.for_lenet(runner, net)
        runner.row(f"{net.name}, dense", partial(scheme.dense, 1e-5))
        for kind, (published_ratio, tried) in TRIALS[net].items():
            for trial in runner.candidates(*tried):
                job = partial(trial.applied(scheme).pruned, trial.penalty, published_ratio)
                runner.row(f"{net.name}, {kind}, {trial}", job)
        lenets.compress_row(runner, net, ratio)
    runner.finish(["error", "compression"], PUBLISHED)


if __name__ == "__main__":
    main()
