"""Experiment 3: VGG-16 and ResNet-20 on CIFAR-10, with fine-tuning. Test error in percent.

    python -m examples.paper.cifar10

`--setting vgg16` runs a narrow VGG-16, and `--setting resnet20` the whole ResNet-20, for as many
epochs as suit a CPU. `--setting resnet20-halved --validation` tries its strengths on small images.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import keras

from examples.networks import resnet20, vgg16
from examples.paper.scheme import Norm, Plain, Scheme, Sep, Trial, Tuning
from examples.runner import Runner, Setting

SETTINGS = {
    "full": Setting("cifar10", epochs=200),
    "resnet20": Setting("cifar10", epochs=40, seeds=1),
    "resnet20-halved": Setting("cifar10", epochs=20, seeds=1, halved=True),
}
DECAY = 1e-5
# These two are not tuned.
VGG_L0 = (1e-7, 4e-7)
RESNET_SEP = Sep((2e-6, 3e-6, 4e-6), DECAY)
NO_L0 = Plain(keras.regularizers.L2(DECAY))
# The first did best on the validation split, with halved images.
RESNET_NORM = (
    Trial(Norm(3e-5, DECAY), batch_size=128, tuning=Tuning(penalty=NO_L0)),
    Trial(Norm(3e-5, DECAY), batch_size=128, tuning=Tuning(penalty=NO_L0, sooner=0.2)),
    Trial(Norm(3e-5, DECAY), batch_size=128),
    Trial(Norm(3e-5, DECAY), batch_size=128, tuning=Tuning(1e-3)),
    Trial(Norm(3e-5, DECAY), batch_size=128, tuning=Tuning(5e-3)),
    Trial(Norm(1e-5, DECAY), batch_size=128),
    Trial(Norm(1e-5, DECAY), batch_size=128, tuning=Tuning(5e-3)),
    Trial(Norm(1e-5, DECAY, beta=20), batch_size=128),
)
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
    return Norm(l0 / runner.setting.width**2, DECAY)


def for_epochs(trial: Trial, epochs: int) -> Trial:
    """A longer run gets a weaker l0, so that its pull adds up to what it did in tuning."""
    assert isinstance(trial.penalty, Norm)
    l0 = trial.penalty.l0 * SETTINGS["resnet20-halved"].epochs / epochs
    return replace(trial, penalty=replace(trial.penalty, l0=l0))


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
    if runner.name != "vgg16":
        resnet = Scheme.for_cifar(runner, "ResNet-20", resnet20)
        runner.row("ResNet-20, dense", partial(resnet.dense, DECAY))
        for tuned in runner.candidates(*RESNET_NORM):
            trial = for_epochs(tuned, runner.setting.epochs)
            job = partial(trial.applied(resnet).pruned, trial.penalty, 5)
            runner.row(f"ResNet-20, NORM, 5x, {trial}", job)
        if not runner.tiny:
            runner.row("ResNet-20, compress, 5x", partial(resnet.compressed, 5))
        if runner.name == "full":
            runner.row("ResNet-20, SEP, 5x", partial(resnet.pruned, RESNET_SEP, 5))
    runner.finish(["error", "compression"], PUBLISHED)


if __name__ == "__main__":
    main()
