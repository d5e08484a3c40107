"""The forms of `export_tflite` that the benchmarks go through."""

from typing import Any

# For these the default is already sparse where that pays, as it is for "latency".
_SPARSE_BY_DEFAULT = [("size", None), ("size", "int8_weights")]

FORMS: list[dict[str, Any]] = [
    {"target": target, "quantize": quantize, "sparse": sparse}
    for target in ("size", "latency", "micro")
    for quantize in (None, "float16", "int8_weights", "dynamic", "int8", "int16x8")
    for sparse in (None, True)
    if (target, quantize) not in [("micro", "float16"), ("micro", "dynamic")]
    and not (sparse and (target == "latency" or (target, quantize) in _SPARSE_BY_DEFAULT))
]


def label(form: dict[str, Any]) -> str:
    return f"{form['target']} {form['quantize'] or 'float32'}" + " sparse" * bool(form["sparse"])
