"""Experiment 3: VGG-16 and ResNet-20 on CIFAR-10, with fine-tuning. Test error in percent.

    python -m examples.paper.cifar10

`--setting resnet20` runs only ResNet-20, for 40 epochs. `--setting resnet20-halved --validation`
tries its strengths on small images.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import keras

from examples.networks import resnet20, vgg16
from examples.paper.scheme import L2, Norm, Plain, Scheme, Sep, Trial, Tuning
from examples.runner import Runner, Setting

SETTINGS = {
    "full": Setting("cifar10", epochs=200),
    "resnet20": Setting("cifar10", epochs=40, seeds=1),
    "resnet20-halved": Setting("cifar10", epochs=20, seeds=1, halved=True),
}
DECAY = 1e-5
VGG_L0 = (1e-7, 4e-7)
"""These are not tuned."""
LATE = Tuning(penalty=Plain(keras.regularizers.L2(L2)))
EARLY = replace(LATE, sooner=0.3)
# In each of these, the first did best on the validation split, with halved images.
RESNET_DECAY = (DECAY, L2)
RESNET: dict[str, list[tuple[Norm | Sep, Tuning]]] = {
    "NORM": [
        (Norm(2e-5, DECAY), LATE),
        (Norm(1e-5, L2, beta=20), EARLY),
        (Norm(1e-5, DECAY), EARLY),
        (Norm(3e-6, L2, beta=20), EARLY),
    ],
    # An l0 for each third of the layers.
    "SEP": [
        (Sep((2e-5, 1.6e-5, 1.2e-5), DECAY), LATE),
        (Sep((1e-5, 1.4e-5, 1.4e-5), DECAY), LATE),
        (Sep((1e-5, 1.5e-5, 2.5e-5), DECAY), LATE),
    ],
}
PUBLISHED = {
    "VGG-16, dense": "6.75",
    "VGG-16, NORM, 6.92x": "+0.41",
    "VGG-16, NORM, 14.76x": "+0.70",
    "ResNet-20, dense": "7.8",
    "ResNet-20, NORM": "+1.1",
    "ResNet-20, SEP": "+1.0",
}


def vgg_penalty(runner: Runner, l0: float = VGG_L0[0]) -> Norm:
    """A narrower network has fewer weights, so each has to cost more."""
    return Norm(l0, DECAY).scaled(runner.setting.width**-2)


def resnet_rows(runner: Runner) -> None:
    resnet = Scheme.for_cifar(runner, "ResNet-20", resnet20)
    for l2 in runner.candidates(*RESNET_DECAY):
        runner.row(f"ResNet-20, dense, l2 {l2:g}", partial(resnet.dense, l2))
    # A longer run gets a weaker l0, so that its pull adds up to what it did in tuning.
    factor = SETTINGS["resnet20-halved"].epochs / runner.setting.epochs
    for kind in runner.sweep(*RESNET):
        for penalty, tuning in runner.candidates(*RESNET[kind]):
            trial = Trial(penalty.scaled(factor), batch_size=128, tuning=tuning)
            job = partial(trial.applied(resnet).pruned, trial.penalty, 5)
            runner.row(f"ResNet-20, {kind}, 5x, {trial}", job)
    if not (runner.tiny or runner.validation):
        runner.row("ResNet-20, compress, 5x", partial(resnet.compressed, 5))


def main() -> None:
    runner = Runner("cifar10", __doc__, "cifar10", {}, **SETTINGS)
    if not runner.name.startswith("resnet20"):
        vgg = Scheme.for_cifar(runner, "VGG-16", vgg16)
        runner.row("VGG-16, dense", partial(vgg.dense, DECAY))
        for ratio, l0 in product(runner.sweep(6.92, 14.76), runner.candidates(*VGG_L0)):
            penalty = vgg_penalty(runner, l0)
            runner.row(f"VGG-16, NORM, {ratio}x, {penalty}", partial(vgg.pruned, penalty, ratio))
        if not runner.tiny:
            runner.row("VGG-16, compress, 14.76x", partial(vgg.compressed, 14.76))
    resnet_rows(runner)
    runner.finish(["error", "compression"], PUBLISHED)


if __name__ == "__main__":
    main()
