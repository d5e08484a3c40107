"""Runs and times TFLite files for one example on one thread, with the call from Python."""

import statistics
import time
from typing import Any

import numpy as np
from ai_edge_litert.interpreter import Interpreter


def load(content: bytes) -> Interpreter:
    interpreter = Interpreter(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    for source in interpreter.get_input_details():  # Leftovers could be ids beyond a table.
        interpreter.set_tensor(source["index"], np.ones(source["shape"], source["dtype"]))
    interpreter.invoke()
    return interpreter


def load_micro(content: bytes, arena: int) -> Any:
    from tflite_micro.python.tflite_micro import runtime

    return runtime.Interpreter.from_bytes(content, arena_size=arena)


def predict(interpreter: Any, x: np.ndarray) -> np.ndarray:
    if hasattr(interpreter, "set_input"):
        feed, result = interpreter.set_input, lambda: interpreter.get_output(0).copy()
    else:
        (source,), (end,) = interpreter.get_input_details(), interpreter.get_output_details()
        feed = lambda row, _: interpreter.set_tensor(source["index"], row)  # noqa: E731
        result = lambda: interpreter.get_tensor(end["index"])  # noqa: E731
    rows = []
    for row in x:
        feed(row[None], 0)
        interpreter.invoke()
        rows.append(result())
    return np.concatenate(rows)


def medians(interpreters: dict[str, Any], seconds: float, burst: int = 50) -> dict[str, float]:
    """The microseconds of a call. The files take turns, so that noise slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in interpreters}
    end = time.perf_counter() + seconds
    while interpreters and time.perf_counter() < end:
        for name, interpreter in interpreters.items():
            interpreter.invoke()  # Brings its weights back into the cache.
            start = time.perf_counter()
            for _ in range(burst):
                interpreter.invoke()
            times[name].append((time.perf_counter() - start) / burst * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}
