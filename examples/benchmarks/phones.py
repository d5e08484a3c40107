"""Large models for a phone, beside the stock converter's default quantization.

    python -m examples.benchmarks.phones making
    python -m examples.benchmarks.phones block
    python -m examples.benchmarks.phones distilbert

`making` exports 20 million weights in fresh processes, on Linux, and compares their CPU time and
peak memory. `block` times one unpruned transformer block. `distilbert` first removes a third of
the neurons of a sentiment classifier. It needs `keras-hub`, `safetensors` and
`huggingface_hub`, with a Keras that KerasHub supports, and downloads the model. Times are for one
example on one thread.
"""

import argparse
import contextlib
import multiprocessing
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

import keras_l0
from examples import latency
from keras_l0._utils.quiet import converter_silenced
from keras_l0._utils.tables import Table, Value

TOKENS = 32
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"


def stock(model: keras.Model) -> bytes:
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    with converter_silenced(), contextlib.redirect_stdout(None):
        return bytes(converter.convert())


def ours(model: keras.Model, quantize: str, samples: Any = None) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.tflite")
        keras_l0.export_tflite(model, path, quantize=quantize, samples=samples)
        return path.read_bytes()


def make(quantize: str | None) -> tuple[float, float]:
    """The CPU seconds of one export, and the peak GB of the process that builds and exports."""
    stack = [layers.Dense(2000, "relu") for _ in range(5)]
    model = keras.Sequential([keras.Input((2000,)), *stack])
    start = time.process_time()
    _ = ours(model, quantize) if quantize else stock(model)
    seconds = time.process_time() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def making(args: argparse.Namespace) -> Table:
    runs: dict[str | None, list[tuple[float, float]]] = {None: [], "int8_weights": []}
    for quantize in [*runs] * args.runs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs[quantize].append(process.submit(make, quantize).result())
    medians = {key: [*map(statistics.median, zip(*x, strict=True))] for key, x in runs.items()}
    rows: list[list[Value]] = [
        [key or "stock", seconds, seconds / medians[None][0], peak, peak / medians[None][1]]
        for key, (seconds, peak) in medians.items()
    ]
    return Table(["20 M weights", "CPU seconds", "Over stock", "Peak GB", "Over stock"], rows)


def compared(
    files: dict[str, bytes], seconds: float, column: str, judge: Callable[[bytes], Value]
) -> Table:
    """Each file beside the first."""
    times = latency.medians({name: latency.load(x) for name, x in files.items()}, seconds, burst=5)
    size, call = len(next(iter(files.values()))), next(iter(times.values()))
    rows: list[list[Value]] = [
        [name, len(x), f"{len(x) / size:.3f}", times[name] / 1000, times[name] / call, judge(x)]
        for name, x in files.items()
    ]
    return Table(["File", "Bytes", "Over stock", "ms a call", "Over stock", column], rows)


def block(args: argparse.Namespace) -> Table:
    keras.utils.set_random_seed(0)
    source = keras.Input((TOKENS, 768))
    x = layers.LayerNormalization()(source + layers.MultiHeadAttention(12, 64)(source, source))
    x = layers.LayerNormalization()(x + layers.Dense(768)(layers.Dense(3072, "gelu")(x)))
    model = keras.Model(source, x)
    samples = np.random.default_rng(0).normal(size=(16, TOKENS, 768)).astype("float32")
    wanted = np.asarray(model(samples))

    def error(content: bytes) -> str:
        return f"{np.std(latency.predict(latency.load(content), samples) - wanted):.2%}"

    files = {"stock": stock(model)}
    files |= {name: ours(model, name, samples) for name in ("dynamic", "int8_weights")}
    return compared(files, args.seconds, "Error over spread", error)


def sentiment_classifier() -> tuple[keras.Model, np.ndarray]:
    """DistilBERT with its trained head, and English text in tokens: Python's own help pages."""
    import keras_hub
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    backbone = keras_hub.models.Backbone.from_preset(f"hf://{SENTIMENT}")
    ids = keras.Input((TOKENS,), dtype="int32")
    x = backbone({"token_ids": ids, "padding_mask": keras.ops.not_equal(ids, 0)})[:, 0]
    with safe_open(hf_hub_download(SENTIMENT, "model.safetensors"), "numpy") as file:
        for name, activation in [("pre_classifier", "relu"), ("classifier", None)]:
            kernel, bias = (file.get_tensor(f"{name}.{part}") for part in ("weight", "bias"))
            x = (layer := layers.Dense(len(bias), activation, name=name))(x)
            layer.set_weights([kernel.T, bias])
    vocabulary = Path(hf_hub_download(SENTIMENT, "vocab.txt")).read_text("utf-8").split("\n")
    number = {token: place for place, token in enumerate(vocabulary)}
    words = [number[x] for x in " ".join(topics.values()).lower().split() if x in number]
    text = np.reshape(words[: 512 * (TOKENS - 2)], (512, -1))
    start, end = (np.full((512, 1), number[x]) for x in ("[CLS]", "[SEP]"))
    return keras.Model(ids, x), np.hstack([start, text, end]).astype("int32")


def distilbert(args: argparse.Namespace) -> Table:
    model, text = sentiment_classifier()
    samples, tests = text[::2], text[1::2]
    wanted = model.predict(tests, verbose=0).argmax(-1)

    def same(content: bytes) -> str:
        return f"{np.mean(latency.predict(latency.load(content), tests).argmax(-1) == wanted):.1%}"

    files = {"stock": stock(model), "dynamic": ours(model, "dynamic", samples)}
    small = keras_l0.prune_neurons(model, 0.33, samples=samples, multiple_of=args.multiple_of)
    files["pruned, dynamic"] = ours(small, "dynamic", samples)
    for name, content in files.items() if args.keep else ():
        (args.keep / f"{name}.tflite").write_bytes(content)
    return compared(files, args.seconds, "The unpruned model's class", same)


def main() -> None:
    parts = {part.__name__: part for part in (making, block, distilbert)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=3, help="of each export, for `making`")
    parser.add_argument("--seconds", type=float, default=20, help="how long to time the files for")
    parser.add_argument("--multiple-of", type=int, default=1, help="as in `prune_neurons`")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for DistilBERT's files")
    args = parser.parse_args()
    print(parts[args.part](args).text())


if __name__ == "__main__":
    main()
