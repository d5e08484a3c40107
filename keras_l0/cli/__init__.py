"""The `keras-l0` command. It imports TensorFlow only to run a command."""

import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from keras_l0._utils import quiet
from keras_l0._utils.tables import printable
from keras_l0.cli import arguments

_OPTIONS = (
    r"(?<= )(compression|sparsity|max_drop|quantize|target|tolerance|cpu|fraction|multiple_of)="
)
"""Arguments as the library's messages spell them."""


_PHRASES = {
    "pass safe_mode=False": "pass --unsafe",
    "Pass its Keras 3 class or function in `custom_objects`": (
        "Pass the module or .py file that defines it with --import"
    ),
    "in `custom_objects`": "with --import",
    "on these samples, or export it with a larger `budget`": "which can also set a larger one",
    "`weights`": "--weights",
    "`unfold=True`": "--unfold",
    "`unfold=False`": "--no-unfold",
    "Pass sparse=True in the budget, or use `prune_neurons` or `compress`": "Pass --sparse",
    "`int8_io`": "--int8-io",
    "`keep_float`": "--keep-float",
    "`tolerance`": "--tolerance",
    "`cpu`": "--cpu",
    "`tflite`": "--tflite",
    "`c_array`": "--c-array",
    "than `path`": "than that of -o",
    "`ram`": "--max-ram",
    "`instructions`": "--max-instructions",
    "`cycles`": "--max-cycles",
    "pass `layers=model.layers`": "name them all with --layers",
    '`export_tflite(..., --target "micro")`': "a .tflite file with --target micro",
    "`export_tflite` with --target": "a .tflite file with --target",
    "pass --quantize None": "leave out --quantize",
    "sparse=True": "--sparse",
    "sparse=False": "--no-sparse",
    "sparse=None": "no --sparse",
}


def _say(kind: str, message: object) -> None:
    text = re.sub(_OPTIONS, lambda found: f"--{found[1].replace('_', '-')} ", str(message))
    text = re.sub(r"keep_float=\[(.*?)\]", lambda x: f"--keep-float {x[1].replace(',', '')}", text)
    text = re.sub(r"^(bytes|flops|ram|instructions|cycles)=", r"--max-\1 ", text)
    for phrase, option in _PHRASES.items():
        text = text.replace(phrase, option)
    lines = quiet.without_colour(text).strip().splitlines()
    print(f"keras-l0: {kind}:", "\n".join(map(printable, lines[:8])), file=sys.stderr)


def _as_json(data: object) -> str:
    """JSON has no NaN or infinity; they become null."""
    return json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None), indent=2)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command. Returns 0 on success and 1 on failure; bad usage exits with 2."""
    args = arguments.parse(argv)
    manners = nullcontext() if args.debug else quiet.native_logs_silenced()
    with manners, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            with redirect_stdout(sys.stderr):  # Keras prints its progress.
                from keras_l0.export import requirements

                requirements.require("This command")
                from keras_l0.cli import commands

                result = commands.run(args)
            text = _as_json(result.data) if args.json else result.text
        except KeyboardInterrupt as interruption:
            _say("error", f"Interrupted. {interruption}")
            return 130
        except Exception as error:
            if args.debug:
                raise
            _say("error", error if str(error) else repr(error))
            return 1
    try:
        print(text, flush=True)
    except BrokenPipeError:  # As after `| head`; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
