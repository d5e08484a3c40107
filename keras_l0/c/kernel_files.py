"""The C files in `kernels/`, and what each needs before it."""

from collections.abc import Container, Iterable
from importlib import resources

from keras_l0.c.layouts import LAYOUTS

_BINARY = ("add", "sub", "mul", "prelu", "maximum", "minimum")
NEEDS: dict[str, tuple[str, ...]] = {
    "conv": ("rescale", "conv_types", "conv_strip", "conv_dsp", "conv_m0", "conv_portable"),
    **{f"weights_{layout.name}": ("weights_bytes",) for layout in LAYOUTS},
    "weights_bytes": ("conv_types",),
    "weights_coded": ("conv_types", "coded"),
    "dense_coded": ("rescale", "coded"),
    **dict.fromkeys(("dense", "dense_sparse", "binary", "sum", "softmax"), ("rescale",)),
    **dict.fromkeys(_BINARY, ("binary",)),
    **dict.fromkeys(("pool_max", "pool_average"), ("pool",)),
}
_CODE_BYTES = {
    **dict.fromkeys(("base", "rescale", "binary", "weights_bytes"), 0),
    **dict.fromkeys(("conv_types", "conv_m0", "conv_portable"), 0),
    **{"conv": 420, "conv_strip": 980, "conv_dsp": 610, "coded": 125},
    **{"weights_dense": 215, "weights_gaps4": 190, "weights_coded": 270},
    **{"dense": 250, "dense_sparse": 215, "dense_coded": 310},
    **{"softmax": 450, "add_linear": 220, "copy": 50, "gather": 50},
}
_UNUSUAL_BYTES = 600
_STACK_BYTES = {"conv": 448, "pool": 384}


def code_bytes(kernels: Iterable[str], macros: Container[str] = ()) -> int:
    """About what they take with all that they need, on a Cortex-M4 with gcc at -O2."""
    total = sum(_CODE_BYTES.get(kernel, 140) for kernel in in_order(set(kernels)))
    return total + _UNUSUAL_BYTES * ("L0_UNUSUAL_ROWS" in macros)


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
