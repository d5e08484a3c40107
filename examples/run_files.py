"""Runs TFLite files in the runtime that this Python has, and prints how far off each one is.

    python examples/run_files.py FILE.tflite ...

`examples.benchmarks.runtimes` starts it in each environment, so it needs only NumPy and a runtime.
Beside each file lies FILE.npz, with inputs `x0, x1, ...` and the right outputs `y0, y1, ...`.
"""

import json
import multiprocessing
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

try:
    from ai_edge_litert.interpreter import Interpreter, OpResolverType

    RUNTIME = f"LiteRT {version('ai-edge-litert')}"
except ImportError:
    from tflite_runtime.interpreter import Interpreter, OpResolverType

    RUNTIME = f"TensorFlow Lite {version('tflite-runtime')}"

BATCH_SIZES = [(1, 1, 5, 5, 2, 16, 1), (7, 1)]
"""Resizing after a call and resizing before the first one go wrong in different ways."""


def difference(path: Path) -> float:
    """The largest difference in any call, as a fraction of the output's range."""
    data, worst = np.load(path.with_suffix(".npz")), 0.0
    for resolver in (OpResolverType.AUTO, OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES):
        for sizes in BATCH_SIZES:
            interpreter = Interpreter(str(path), experimental_op_resolver_type=resolver)
            feeds = interpreter.get_input_details()
            for size in sizes:
                size = size if feeds[0]["shape_signature"][0] < 0 else feeds[0]["shape"][0]
                for number, feed in enumerate(feeds):
                    interpreter.resize_tensor_input(feed["index"], data[f"x{number}"][:size].shape)
                interpreter.allocate_tensors()
                for number, feed in enumerate(feeds):
                    interpreter.set_tensor(feed["index"], data[f"x{number}"][:size])
                interpreter.invoke()
                for number, result in enumerate(interpreter.get_output_details()):
                    wanted = data[f"y{number}"]
                    gap = np.abs(interpreter.get_tensor(result["index"]) - wanted[:size]).max()
                    worst = float(np.maximum(worst, gap / np.ptp(wanted)))
    return worst


def send_difference(path: Path, pipe: Any) -> None:
    try:
        pipe.send(difference(path))
    except (RuntimeError, ValueError) as error:
        pipe.send(" ".join(str(error).split())[:120])


def main() -> None:
    results = {}
    for name in sys.argv[1:]:  # Each file has a process of its own, as it may crash the runtime.
        reader, writer = multiprocessing.Pipe(duplex=False)
        process = multiprocessing.Process(target=send_difference, args=(Path(name), writer))
        process.start()
        process.join()
        results[name] = reader.recv() if reader.poll() else "crash"
    print(json.dumps([RUNTIME, results]))


if __name__ == "__main__":
    main()
