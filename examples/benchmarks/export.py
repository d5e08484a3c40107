"""Size and latency of a pruned model's TFLite files: the stock converter's beside ours.

    python -m examples.benchmarks.export MODEL.keras --data mnist

Latency is for one example on one thread in the default interpreter, and includes the call from
Python. The files take turns in short bursts, so that a noisy machine slows them all alike.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import keras_l0
from examples import datasets, latency
from keras_l0._utils.quiet import converter_silenced
from keras_l0._utils.tables import Table, Value

RIVAL = "stock sparse"
OURS = [
    *(("size", quantize) for quantize in (None, "float16", "int8_weights")),
    *((target, quantize) for target in ("latency", "micro") for quantize in (None, "int8")),
]


def stock_files(model: keras.Model, samples: np.ndarray) -> dict[str, bytes]:
    def convert(*optimizations: Any, **settings: Any) -> bytes:
        converter = tf.lite.TFLiteConverter.from_keras_model(model)
        converter.optimizations = list(optimizations)
        if "types" in settings:
            converter.target_spec.supported_types = settings["types"]
        converter.representative_dataset = settings.get("calibration")
        return bytes(converter.convert())

    sparse, quantized = tf.lite.Optimize.EXPERIMENTAL_SPARSITY, tf.lite.Optimize.DEFAULT
    calibration = lambda: ([row[None]] for row in samples)  # noqa: E731
    return {
        "stock dense": convert(),
        "stock dense int8": convert(quantized, calibration=calibration),
        RIVAL: convert(sparse),
        "stock sparse float16": convert(sparse, quantized, types=[tf.float16]),
        "stock sparse int8": convert(sparse, quantized, calibration=calibration),
    }


def our_files(model: keras.Model, samples: np.ndarray) -> dict[str, bytes]:
    files = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.tflite")
        for target, quantize in OURS:
            keras_l0.export_tflite(model, path, target=target, quantize=quantize, samples=samples)
            files[f"ours {target} {quantize or 'float32'}"] = path.read_bytes()
    return files


def load(content: bytes) -> Interpreter | None:
    try:
        return latency.load(content)
    except (RuntimeError, ValueError):
        return None


def predict(interpreter: Interpreter, x: np.ndarray) -> np.ndarray:
    feed, result = interpreter.get_input_details()[0], interpreter.get_output_details()[0]
    rows = []
    for row in x:
        interpreter.set_tensor(feed["index"], row[None])
        interpreter.invoke()
        rows.append(interpreter.get_tensor(result["index"]))
    return np.concatenate(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a .keras file with one input and one output")
    parser.add_argument("--data", help="a tensorflow-datasets image set; random inputs without it")
    parser.add_argument("--seconds", type=float, default=5, help="how long to time the files for")
    args = parser.parse_args()

    model = keras.models.load_model(args.model, compile=False)
    shape = model.input_shape[1:]
    if args.data:
        data = datasets.load(args.data).shaped(shape)
        samples, x, y = data.x[:1000], data.x_test, data.y_test
    else:
        samples = x = np.random.default_rng(0).random((200, *shape), np.float32)
        y = None
    expected = model.predict(x, verbose=0)
    with converter_silenced():
        files = stock_files(model, samples) | our_files(model, samples)
        loaded = {name: found for name, content in files.items() if (found := load(content))}
    outputs = {name: predict(interpreter, x) for name, interpreter in loaded.items()}
    working = {name: loaded[name] for name, got in outputs.items() if np.isfinite(got).all()}
    micros = latency.medians(working, args.seconds)

    rows: list[list[Value]] = []
    for name, content in files.items():
        if name not in working:
            rows.append([name, len(content), "NaN" if name in loaded else "no load", "", "", ""])
            continue
        difference = float(np.abs(outputs[name] - expected).max() / np.ptp(expected))
        error = "" if y is None else f"{np.mean(outputs[name].argmax(-1) != y):.2%}"
        speed = f"{micros[RIVAL] / micros[name]:.2f}" if RIVAL in micros else ""
        rows.append([name, len(content), f"{difference:.1e}", error, f"{micros[name]:.2f}", speed])
    header = ["File", "Bytes", "Difference", "Test error", "Microseconds", f"Speed over {RIVAL}"]
    print(Table(header, rows).text())


if __name__ == "__main__":
    main()
