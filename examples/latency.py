"""Times TFLite files for one example on one thread, with the call from Python."""

import statistics
import time

from ai_edge_litert.interpreter import Interpreter


def load(content: bytes) -> Interpreter:
    interpreter = Interpreter(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    interpreter.invoke()
    return interpreter


def medians(interpreters: dict[str, Interpreter], seconds: float) -> dict[str, float]:
    """The microseconds of a call. The files take turns, so that noise slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in interpreters}
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        for name, interpreter in interpreters.items():
            interpreter.invoke()  # Brings its weights back into the cache.
            start = time.perf_counter()
            for _ in range(50):
                interpreter.invoke()
            times[name].append((time.perf_counter() - start) / 50 * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}
