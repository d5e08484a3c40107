"""The commands' arguments."""

import argparse
import contextlib
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import keras_l0

LIMITS = ("max_flops", "max_bytes", "max_instructions", "max_cycles", "max_ram")
_GOALS = ("compression", "sparsity", "fraction", "max_drop", *LIMITS)
"""A command that has some of these needs one, unless an N:M pattern is its goal."""
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}

_DATA_HELP = (
    "an .npz file with x and y, or x_train, y_train, x_test and so on; a folder of images with a "
    "subfolder for each class; a .csv table; or the name of a tensorflow-datasets set"
)


def _scale(text: str) -> float:
    top, _, bottom = text.partition("/")
    try:
        if 0 < abs(value := float(top) / float(bottom or 1)) < math.inf:
            return value
    except (ValueError, ZeroDivisionError):
        pass
    raise argparse.ArgumentTypeError(f"expected a factor such as 0.5 or 1/255, got {text!r}")


def _offset(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"expected a number such as -1, got {text!r}")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def _amount(text: str) -> int:
    """A count with a unit: 36k and 36kB are 36,000, and 36KiB is 36,864."""
    form = r"(\d+(?:\.\d+)?(?:e\d{1,2})?) ?((?:[kmg]i?)?)(?:b|flops?)?"
    # A comma is a decimal point to some, and a small b means bits.
    found = re.fullmatch(form, text.lower().replace("_", ""), re.ASCII)
    if not found or re.search("[KM]i?b$", text) or Decimal(found[1]) * _UNITS[found[2]] < 1:
        raise argparse.ArgumentTypeError(
            f"expected a count such as 36000, 36k, 36KiB or 1.5M, got {text!r}"
        )
    return int(Decimal(found[1]) * _UNITS[found[2]])


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 1,2,4, got {text!r}") from None


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="keras-l0", description="Prune Keras models and export small, verified TFLite files."
    )
    parser.add_argument("--version", action="version", version=keras_l0.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument(
            "model", metavar="MODEL", help="a .keras, .h5 or JSON file, or a SavedModel"
        )
        sub.add_argument(
            "--weights", metavar="FILE", help="a JSON model's weights; by default those beside it"
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument("--seed", type=int, help="makes random choices repeatable")
        sub.add_argument(
            "--import",
            dest="modules",
            action="append",
            default=[],
            metavar="MODULE",
            help="a module or .py file to import first, for the model's custom layers",
        )
        sub.add_argument(
            "--unsafe",
            action="store_true",
            help="open SavedModels and Lambda layers, which run stored code; only if you trust it",
        )
        sub.add_argument(
            "--debug", action="store_true", help="show tracebacks and TensorFlow's log"
        )
        return sub

    def data(sub: Any, required: bool) -> None:
        sub.add_argument("--data", required=required, help=_DATA_HELP)
        sub.add_argument("--scale", type=_scale, help="multiplies the inputs, as in 1/255")
        sub.add_argument("--offset", type=_offset, help="is added to the inputs after --scale")
        sub.add_argument("--label", metavar="COLUMN", help="a table's column of targets")
        sub.add_argument(
            "--columns", nargs="+", metavar="COLUMN", help="a table's inputs; by default the rest"
        )
        sub.add_argument(
            "--classes", nargs="+", metavar="NAME", help="in the model's order; by default sorted"
        )

    def training(sub: Any) -> None:
        data(sub, required=True)
        sub.add_argument("--batch-size", type=_count, default=128, help="default: 128")
        sub.add_argument("--loss", help="a Keras loss name, for a model saved without `compile`")
        sub.add_argument("--learning-rate", type=float, help="trains with Adam at this rate")

    def pattern(sub: Any) -> None:
        sub.add_argument("--pattern", help="such as 2:4, which needs no ratio, or 1x4")

    def method(sub: Any) -> None:
        sub.add_argument("--method", choices=("global", "layerwise", "random"), default="global")

    def form(sub: Any) -> None:
        sub.add_argument("--target", choices=("size", "latency", "micro", "c"), default="size")
        sub.add_argument(
            "--quantize", choices=("float16", "int8_weights", "dynamic", "int8", "int16x8")
        )
        sub.add_argument(
            "--sparse",
            action=argparse.BooleanOptionalAction,
            help="sparse weights wherever smaller, for newer runtimes; or none, for any delegate",
        )
        sub.add_argument("--int8-io", action="store_true", help="int8 inputs and outputs")
        sub.add_argument(
            "--cpu",
            choices=(
                "cortex-m0plus",
                "cortex-m3",
                "cortex-m4",
                "cortex-m7",
                "cortex-m33",
                "rv32imc",
            ),
            help="for C, the emulated core to measure it on",
        )
        sub.add_argument(
            "--max-ram", "--ram", type=_amount, help="the most arena, and for C the stack too"
        )
        sub.add_argument("--max-instructions", type=_amount, help="of one run in C, on --cpu")
        sub.add_argument("--max-cycles", type=_amount, help="the same for its estimated cycles")

    def exporting(sub: Any) -> None:
        sub.add_argument(
            "--keep-float", nargs="+", metavar="NAME", help="layers to leave in float32"
        )
        sub.add_argument("--c-array", metavar="FILE", help="a C source to write, with a header")
        sub.add_argument("--tflite", metavar="FILE", help="beside a .c file, its dense model")
        sub.add_argument(
            "--tolerance", type=float, help="the share of the output's range to accept"
        )

    def budget(sub: Any) -> None:
        sub.add_argument("--max-flops", type=_amount, help="for one example, as in 12.5M")
        sub.add_argument(
            "--max-bytes",
            type=_amount,
            help="as in 36k or 36KiB, for the file that --target, --quantize and --sparse describe",
        )
        form(sub)
        sub.add_argument(
            "--unfold",
            action=argparse.BooleanOptionalAction,
            help="replace custom blocks by the plain layers that they run, so that units can go",
        )

    sub = command("report", "Count a model's parameters, non-zeros and FLOPs.")
    sub.add_argument("--baseline", metavar="MODEL", help="the dense model that it came from")

    sub = command("prune", "Cut a model with no training. Unlabelled --data helps greatly.")
    sub.add_argument("-o", "--output", required=True, help="the .keras or .h5 file to write")
    goal = sub.add_mutually_exclusive_group()
    pattern(sub)
    goal.add_argument("--compression", type=float, help="how many times fewer parameters")
    goal.add_argument("--sparsity", type=float, help="the fraction of zeros in the kernels")
    goal.add_argument("--fraction", type=float, help="the share of each layer's units to remove")
    budget(sub)
    sub.add_argument("--multiple-of", type=_count, help="rounds the widths of narrowed layers")
    sub.add_argument("--bits", type=int, help="rounds each weight to 2 to 8 bits; needs --data")
    data(sub, required=False)
    method(sub)
    sub.add_argument("--layers", nargs="+", metavar="NAME", help="only these layers")

    sub = command("compress", "Train a model down to a ratio or a budget.")
    sub.add_argument(
        "-o", "--output", required=True, help="a .keras, .h5, .tflite or .c file to write"
    )
    goal = sub.add_mutually_exclusive_group()
    pattern(sub)
    goal.add_argument("--compression", type=float, help="how many times fewer parameters")
    goal.add_argument("--max-drop", type=float, help="the validation metric to give up, as 0.01")
    sub.add_argument("--monitor", help="the metric that --max-drop judges; by default the first")
    sub.add_argument("--mode", choices=("auto", "min", "max"), default="auto", help="its direction")
    sub.add_argument("--epochs", type=_count, required=True, help="aim for 2,500 batches or more")
    training(sub)
    sub.add_argument("--teacher", metavar="MODEL", help="a trained model to distil from")
    sub.add_argument("--layers", nargs="+", metavar="NAME", help="only these, even if frozen")
    sub.add_argument("--bits", type=int, help="trains each weight to take 2 to 8 bits")
    sub.add_argument(
        "--round-activations",
        action=argparse.BooleanOptionalAction,
        help="trains against int8's rounding; by default where int8 is clearly worse",
    )
    budget(sub)
    exporting(sub)
    sub.add_argument(
        "--keras", metavar="FILE", help="beside a .tflite or .c file, the model to save too"
    )
    sub.add_argument("--examples", type=_count, help="how many to test a .tflite or .c file on")

    sub = command("curve", "Evaluate a model at several ratios.")
    sub.add_argument("--ratios", type=_numbers, nargs="+", required=True, help="such as 1,2,4,8")
    method(sub)
    training(sub)
    sub.add_argument("--epochs", type=_count, help="fine-tunes for this long after each cut")
    sub.add_argument(
        "--calibrate", action="store_true", help="chooses and refits each cut on training inputs"
    )
    sub.add_argument("-o", "--output", help="a .csv or .json file to write")
    sub.add_argument("--plot", metavar="FILE", help="a .png, .svg or .pdf file to draw")

    sub = command("export", "Write a TFLite file or C, after checking it against Keras.")
    sub.add_argument(
        "-o",
        "--output",
        required=True,
        help="the .tflite file to write; or a .c file, for which MODEL may be a .tflite file",
    )
    form(sub)
    data(sub, required=False)
    exporting(sub)
    return parser


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. Bad usage exits with 2."""
    parser = build_parser()
    args = parser.parse_args(argv)
    goals = list(filter(vars(args).__contains__, _GOALS)) if hasattr(args, "max_bytes") else []
    if (
        goals
        and all(getattr(args, name) is None for name in goals)
        and ":" not in (args.pattern or "")
        and not (args.command == "compress" and args.bits)
    ):
        parser.error(f"one of the arguments {' '.join(map(flag, goals))} is required")
    given = [name for name in goals if getattr(args, name) is not None]
    if args.command == "compress" and given[1:] == ["max_ram"] and args.output.endswith(".c"):
        given.pop()  # Beside a ratio, it only guides the export.
    if len(given) > 1 and not set(given) <= set(LIMITS):
        parser.error(f"argument {flag(given[1])}: not allowed with argument {flag(given[0])}")
    return args
