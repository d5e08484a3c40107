"""Experiment 4: VGG-16 on CIFAR-100, NORM, with no fine-tuning. Test error in percent.

python -m examples.paper.cifar100_vgg16
"""

from examples.networks import vgg16
from examples.paper.scheme import L2, Norm, Scheme
from examples.paper.sweeps import sweep
from examples.runner import Runner, Setting

PUBLISHED = {
    Norm(1e-7, L2): "+0.3 at 4.67x",
    Norm(2.5e-7, L2): "+2.67 at 10.47x",
    Norm(5e-7, L2): "+5.95 at 18.63x",
    Norm(0, L2): "about 30 at 1x",
}


def main() -> None:
    runner = Runner("cifar100_vgg16", __doc__, full=Setting("cifar100", epochs=200))
    sweep(Scheme.for_cifar(runner, "VGG-16", vgg16), PUBLISHED, [2, 4.67, 10.47, 18.63])


if __name__ == "__main__":
    main()
