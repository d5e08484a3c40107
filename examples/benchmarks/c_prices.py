"""Fits `keras_l0/c/prices.csv` to the kernels, and prints how well it then predicts them.

    python -m examples.benchmarks.c_prices

Run it after changing a kernel's loops or adding a processor. It runs a few hundred random layers on
each emulated core, each in a random way, and finds the prices that best explain their times. The
general operations at the top of the file are set by hand, and stay. It needs the `arm` extra.
"""

import argparse
import csv
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from keras_l0 import c
from keras_l0.c import cpus
from keras_l0.c.measuring import emulator, toolchain
from keras_l0.c.planning.arena import Plan
from keras_l0.c.planning.options import Menu
from keras_l0.ir import Graph, Op, Options, Program, Quantization, Tensor, codes

PRICES = Path(cpus.__file__).with_name("prices.csv")
LAST_GENERAL = "sweep_turn"
RANDOM = np.random.default_rng(0)
SCALE = Quantization.of(0.05, -128)


def pick(*options: Any) -> Any:
    return options[RANDOM.integers(len(options))]


def constants(shape: tuple[int, ...], axis: int = 0) -> list[Tensor]:
    """Weights as training leaves them: of eight bits or of few, and pruned or not."""
    spread, density = pick(35, 35, 2, 2), pick(1, 1, 0.6, 0.3, 0.15, 0.05)
    values = np.rint(RANDOM.normal(0, spread, shape)).clip(-127, 127)
    values *= RANDOM.random(shape) < density
    count, length = shape[axis], values.size / shape[axis]
    factors = RANDOM.uniform(0.1, 0.4, count) / spread / math.sqrt(length * density + 1)
    factors[0] = pick(*[factors[0]] * 15, 0.9)  # Now and then, one that misses the quick ending.
    bias = -128 * np.moveaxis(values, axis, 0).reshape(count, -1).sum(axis=1)
    return [
        Tensor(
            shape, np.dtype(np.int8), "", Quantization.of(factors, 0, axis), values.astype("i1")
        ),
        Tensor.constant(bias.astype(np.int32)),
    ]


def layer() -> Op:
    kinds = ["CONV_2D"] * 12 + ["DEPTHWISE_CONV_2D"] * 6 + ["FULLY_CONNECTED"] * 4
    kind = pick(*kinds, "MAX_POOL_2D", "AVERAGE_POOL_2D", "MEAN", "SOFTMAX")
    (height, width), channels = (
        pick((4, 4), (6, 6), (16, 16), (25, 5), (1, 100)),
        pick(3, 8, 16, 32),
    )
    taps, stride = pick((1, 1), (3, 3), (3, 3), (5, 2)), pick(1, 1, 2)
    shape: tuple[int, ...] = (1, -(-height // stride), -(-width // stride), channels)
    x = Tensor((1, height, width, channels), np.dtype(np.int8), "", SCALE)
    fields = {"padding": codes.SAME, "strideH": stride, "strideW": stride}
    inputs, scale = list[Tensor](), SCALE
    if kind == "CONV_2D":
        shape, scale = (*shape[:3], pick(4, 8, 16, 32)), pick(SCALE, Quantization.of(0.05))
        inputs = constants((shape[3], *taps, channels))
    elif kind == "DEPTHWISE_CONV_2D":
        inputs = constants((1, *pick((3, 3), (3, 3), (5, 5), (1, 5)), channels), 3)
        fields["depthMultiplier"] = 1
    elif kind == "FULLY_CONNECTED":
        shape, x = (1, pick(2, 10, 64)), x.like((1, pick(32, 128, 700)))
        inputs = constants((shape[1], x.size))
    elif kind == "MEAN":
        shape, inputs = (1, channels), [Tensor.integers([1, 2])]
    elif kind == "SOFTMAX":
        shape, x, scale = (1, 12), x.like((1, 12)), Quantization.of(1 / 256, -128)
    else:
        fields |= {"filterHeight": taps[0] + 1, "filterWidth": taps[1] + 1}
    y = Tensor(shape, np.dtype(np.int8), "", scale)
    return Op(kind, [x, *inputs], [y], Options("", beta=1.0, **fields))


def any_plan(ops: list[Op]) -> Plan:
    """A third of the layers run a few rows at a time, each in a sweep of its own."""
    graph = Graph([op.inputs[0] for op in ops], [op.output for op in ops], ops)
    menu, ways, sweeps = Menu(c.lower(Program([graph])), cpus.USUAL.time), [], []
    for at, step in enumerate(menu.network.steps):
        rows = step.rows.axis.outputs if step.rows else 1
        sweep = menu.lifetimes.sweep(range(at, at + 1), -(-rows // pick(2, 4, 9)))
        sweep = pick(sweep, None, None)
        pace = sweep.paces[0] if sweep else None
        forms = [x for form in menu.forms(at) if (x := menu.of_form(at, form, pace))]
        # The forms that are not decoded to a list are few, so they are picked more often.
        options = pick(*forms, *2 * [x for x in forms if "conv" not in x[0].kernels])
        ways.append(pick(*options[:3], options[len(options) // 2]).way)
        sweeps += [sweep] if sweep else []
    return menu.lifetimes.lay_out(ways, sweeps)


def fitted(counts: np.ndarray, times: np.ndarray, prices: np.ndarray, general: int) -> np.ndarray:
    """The least relative errors. An operation that no layer does keeps its price."""
    is_free = counts.any(axis=0) & (np.arange(len(prices)) >= general)
    rest, found = times - counts[:, ~is_free] @ prices[~is_free], prices.copy()
    found[is_free] = optimize.nnls(counts[:, is_free] / times[:, None], rest / times)[0]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--layers", type=int, default=600)
    parser.add_argument("--output", type=Path, default=PRICES)
    args = parser.parse_args()
    (_, *columns), *rows = csv.reader(PRICES.read_text().splitlines())
    names, prices = [row[0] for row in rows], np.array([row[1:] for row in rows], float)
    plan = any_plan([layer() for _ in range(args.layers)])
    counts = np.array([[work.get(name, 0) for name in names] for work in plan.works], float)
    inputs, runs = c.made_up_inputs(plan.network, 1), {}
    for at, (name, unit) in enumerate(map(str.split, columns)):
        if name not in runs:
            cpu = cpus.CPUS[name]
            built = toolchain.build_for(plan, cpu, toolchain.cross_compiler(cpu))
            runs[name] = emulator.measure(built, plan, cpu, inputs)
        times = np.array(getattr(runs[name], unit)[:-1], float)
        prices[:, at] = fitted(counts, times, prices[:, at], names.index(LAST_GENERAL) + 1)
        middle, high = np.quantile(np.abs(counts @ prices[:, at] / times - 1), [0.5, 0.9])
        print(f"{name} {unit}: half the layers within {middle:.1%}, nine in ten within {high:.1%}")
    lines = [[x, *(f"{y:.4g}" for y in row)] for x, row in zip(names, prices, strict=True)]
    args.output.write_text("".join(f"{','.join(x)}\n" for x in [["operation", *columns], *lines]))


if __name__ == "__main__":
    main()
