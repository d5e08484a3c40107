"""Writes `reference/api.md` from the docstrings. `./run docs` calls it.

The page is kept in the repository, so that it can be read there without the site.
"""

import inspect
import re
from functools import reduce
from pathlib import Path
from typing import Any

import keras_l0
from keras_l0.agreement.calibration import Calibration
from keras_l0.agreement.outputs import Agreement
from keras_l0.curves import Curve
from keras_l0.export.c_report import CReport
from keras_l0.export.tflite_report import ExportReport
from keras_l0.measure.reports import Report

PAGE = Path(__file__).parent / "reference/api.md"
INTRODUCTION = """\
# API

<!-- docs/make_api.py writes this page. Edit the docstrings, and run `./run docs`. -->

Every name before [Results](#results) is in `keras_l0`. Where a function takes several kinds of
goal, such as `compression`, `sparsity` and `budget`, pass only one."""
GROUPS = {
    "The penalty": "L0L2 L0 regularize",
    "Pruning in training": "compress AutoPruning Pruning Pruner Budget",
    "Pruning without training": "prune prune_neurons shrink surgery.explain",
    "Saved models": "load_model keep_pruned strip",
    "Export": "export_tflite export_c ExportError",
    "Measuring": "report compression_curve",
    "Plots": "plots.curves plots.layers plots.histograms plots.training",
    "Layer rules": "surgery.register_rule surgery.channelwise surgery.Site",
}
RESULTS = (Report, Calibration, Curve, ExportReport, CReport, Agreement)
MEMBERS = {
    "Pruner": "update",
    "Report": "compression sparsity flops nonzero_flops to_dict",
    "Curve": "save load plot",
}
LISTS = ("Args", "Attributes")


def signature(name: str, thing: Any) -> str:
    """With the defaults, and without the types."""
    found = inspect.signature(thing)
    arguments = [
        x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"
    ]
    plain = found.replace(parameters=arguments, return_annotation=found.empty)
    return name + str(plain).replace("'", '"')


def markdown(docstring: str) -> list[str]:
    """The paragraphs of a docstring in Google's style, without its example."""
    paragraphs = []
    for block in docstring.partition("\n\n>>>")[0].split("\n\n"):
        title, _, body = block.partition(":\n    ")
        if not body or " " in title:
            paragraphs.append(block)
            continue
        items = [" ".join(item.split()) for item in re.split(r"\n {4}(?! )", body)]
        if title == "Returns":
            paragraphs.append(f"**Returns:** {' '.join(items)}")
            continue
        start = "- `{}`: {}" if title in LISTS else f"- **{title}** `{{}}`: {{}}"
        paragraphs.append("\n".join(start.format(*item.split(": ", 1)) for item in items))
    return paragraphs


def entry(name: str, thing: Any, is_called: bool) -> list[str]:
    call = [f"`{signature(name, thing)}`"] if is_called else []
    paragraphs = [f"### `{name}`", *call, *markdown(inspect.getdoc(thing) or "")]
    for member in MEMBERS.get(name, "").split():
        value = getattr(thing, member)
        shown = member if isinstance(value, property) else signature(member, value)
        paragraphs.append(f"- `{shown}`: {inspect.getdoc(value)}")
    return paragraphs


def page() -> str:
    paragraphs = [INTRODUCTION]
    for title, names in GROUPS.items():
        paragraphs.append(f"## {title}")
        for name in names.split():
            thing = reduce(getattr, name.split("."), keras_l0)
            paragraphs += entry(name, thing, name not in ("ExportError", "surgery.Site"))
    paragraphs.append("## Results")
    for result in RESULTS:
        paragraphs += entry(result.__name__, result, is_called=False)
    return re.sub(r"^(- .*)\n\n(?=- )", r"\1\n", "\n\n".join(paragraphs), flags=re.M) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
