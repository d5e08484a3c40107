"""Runs files in TFLite Micro. `micro.run` starts it as a program, with a folder for both ways.

It has a process of its own because a kernel that dislikes its input aborts, and because the
interpreter tells the arena's size only to standard error. It imports nothing of the package.
"""

import os
import pickle
import re
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from tflite_micro.python.tflite_micro import runtime


def outputs_of(
    interpreter: Any, batch: list[Any], count: int, times: list[float], resets: bool
) -> list[Any]:
    if resets:
        interpreter.reset()
    for index, array in enumerate(batch):
        interpreter.set_input(array, index)
    start = time.perf_counter()
    interpreter.invoke()
    times.append(time.perf_counter() - start)
    return [interpreter.get_output(index).copy() for index in range(count)]


def recorded_arena(interpreter: Any) -> int:
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        interpreter.print_allocations()
        log.seek(0)
        (total,) = re.findall(rb"Arena allocation total (\d+) bytes", log.read())
    return int(total)


def loads(content: bytes, arena: int) -> bool:
    if not (child := os.fork()):  # Too small an arena can crash it.
        try:
            runtime.Interpreter.from_bytes(content, arena_size=arena)
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def least_arena(content: bytes, recorded: int, ample: int) -> int:
    """What the interpreter records, or more if it needs that while it plans its memory."""
    if loads(content, recorded):
        return recorded
    low, high = recorded // 16, ample // 16
    while high - low > 1:
        middle = min((low + high) // 2, 2 * low)
        low, high = (low, middle) if loads(content, 16 * middle) else (middle, high)
    return 16 * high


def main(folder: Path) -> None:
    contents, batches, count, ample, resets = pickle.loads((folder / "job").read_bytes())
    interpreters = [runtime.Interpreter.from_bytes(x, arena_size=ample) for x in contents]
    times: list[float] = []
    results = [
        [outputs_of(one, batch, count, times, resets) for batch in batches] for one in interpreters
    ]
    seconds = statistics.median(times[: len(batches)])
    arena = least_arena(contents[0], recorded_arena(interpreters[0]), ample)
    (folder / "result").write_bytes(pickle.dumps((results, arena, seconds)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
