"""The C files in `kernels/`, and what each needs before it."""

from collections.abc import Iterable
from importlib import resources

from keras_l0.export.c.layouts import LAYOUTS

_BINARY = ("add", "sub", "mul", "prelu", "maximum", "minimum")
NEEDS: dict[str, tuple[str, ...]] = {
    "conv": ("rescale", "conv_types", "conv_strip", "conv_dsp", "conv_m0", "conv_portable"),
    **{f"weights_{layout.name}": ("conv_types",) for layout in LAYOUTS},
    **dict.fromkeys(("dense", "dense_sparse", "binary", "sum", "softmax"), ("rescale",)),
    **dict.fromkeys(_BINARY, ("binary",)),
    **dict.fromkeys(("pool_max", "pool_average"), ("pool",)),
}
_CODE_BYTES = {"conv": 2500, "softmax": 520, "dense": 240, "dense_sparse": 200, "add_linear": 200}
_STACK_BYTES = {"conv": 448, "pool": 384}


def code_bytes(kernels: Iterable[str]) -> int:
    """About what they take on a Cortex-M4, with gcc at -O2."""
    return sum(_CODE_BYTES.get(kernel, 130) for kernel in set(kernels))


def stack_bytes(kernels: Iterable[str]) -> int:
    """An ample stack for a model with these, at -O2."""
    return max((_STACK_BYTES.get(kernel, 176) for kernel in kernels), default=112)


def in_order(kernels: Iterable[str]) -> list[str]:
    """These files and all that they need, each after what it needs."""
    found = {"base": None}
    for kernel in kernels:
        found |= dict.fromkeys([*in_order(NEEDS.get(kernel, ())), kernel])
    return list(found)


def names() -> list[str]:
    return [file.name[:-2] for file in (resources.files(__package__) / "kernels").iterdir()]


def text(kernel: str) -> str:
    return (resources.files(__package__) / "kernels" / f"{kernel}.c").read_text("ascii")
