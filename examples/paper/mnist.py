"""Experiment 2: both LeNets on MNIST, with global pruning and fine-tuning. Test error in percent.

    python -m examples.paper.mnist

NORM has one set of strengths for the network, SEP an l0 for each layer, and `compress` none.
"""

from functools import partial

from examples import lenets
from examples.lenets import LENET5, LENET300
from examples.paper.scheme import Norm, Penalty, Scheme, Sep

# The ratio, and the strengths that were tried. The first did best on the validation split, for
# LeNet-5 with `--epochs 19`. LeNet-5's NORM is not tuned.
TRIALS: dict[lenets.LeNet, dict[str, tuple[float, list[Penalty]]]] = {
    LENET300: {
        "NORM": (
            90,
            [
                Norm(5e-5, 3e-5),
                Norm(2e-5, 1e-4, 20),
                Norm(1e-4, 1e-4),
                Norm(5e-5, 1e-4),
                Norm(1e-5, 1e-4, 20),
            ],
        ),
        "SEP": (
            96,
            [
                Sep((6e-5,) * 3, 3e-5, 2.5),
                Sep((6e-5, 4e-5, 1e-5), 1e-4),
                Sep((4e-5,) * 3, 1e-4),
                Sep((3e-5,) * 3, 1e-4),
                Sep((3e-5, 4e-5, 2e-5), 3e-5),
            ],
        ),
    },
    LENET5: {
        "NORM": (200, [Norm(5e-5, 1e-4), Norm(1e-4, 1e-4)]),
        "SEP": (359, [Sep((5e-5,) * 4, 3e-5), Sep((3e-5, 4e-5, 8e-5, 4e-5), 3e-5, 2.5)]),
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
            for penalty in runner.candidates(*tried):
                job = partial(scheme.pruned, penalty, published_ratio)
                runner.row(f"{net.name}, {kind}, {penalty}", job)
        lenets.compress_row(runner, net, ratio)
    runner.finish(["error", "compression"], PUBLISHED)


if __name__ == "__main__":
    main()
