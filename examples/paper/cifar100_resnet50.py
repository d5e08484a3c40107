"""Experiment 5: ResNet-50 on CIFAR-100, NORM, with no fine-tuning. Test error in percent.

python -m examples.paper.cifar100_resnet50
"""

from examples.networks import resnet50
from examples.paper.scheme import L2, Norm, Scheme
from examples.paper.sweeps import sweep
from examples.runner import Runner, Setting

PUBLISHED = {Norm(l0, L2, beta): "" for beta in (5, 10) for l0 in (1e-7, 5e-7, 1e-6)} | {
    Norm(1e-7, L2, 5): "no loss at 13x",
    Norm(1e-6, L2, 10): "no loss at 25x",
    Norm(0, L2): "28.5 at 1x",
}


def main() -> None:
    runner = Runner("cifar100_resnet50", __doc__, full=Setting("cifar100", epochs=100))
    sweep(Scheme.for_cifar(runner, "ResNet-50", resnet50), PUBLISHED, [2, 5, 13, 25])


if __name__ == "__main__":
    main()
