"""Runs and times a written file in the runtime that it is for."""

import itertools
import statistics
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from keras_l0 import ir
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.tflite import litert, micro
from keras_l0.tflite.passes import decode

_BATCHES_AT_ONCE = 2000
_BYTES_AT_ONCE = 2**28


class Run(NamedTuple):
    """What a file gave for each batch, the median time of a call, and what ran it."""

    outputs: Outputs
    seconds: float
    runtime: str


def run(content: bytes, target: str, batches: Iterable[Batch]) -> Run:
    """Without TFLite Micro, a file for it runs in LiteRT with its weights expanded."""
    on_micro = target == "micro" and micro.is_installed()
    file = ir.read(content) if on_micro else decode.dense_twin(content)
    parts, seconds = [], 0.0
    for some in in_parts(batches):
        if on_micro:
            (outputs,), _, seconds = micro.timed([file], some)
        else:
            outputs, seconds = litert.run(file, some), seconds or _seconds(file, some[0])
        parts.append(outputs)
    joined = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    return Run(joined, seconds, "TFLite Micro" if on_micro else "LiteRT")


def in_parts(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Many at a time, as each run may start a process, but not so many that they fill memory."""
    rest = iter(batches)
    for first in rest:
        most = min(_BATCHES_AT_ONCE, _BYTES_AT_ONCE // sum(x.nbytes for x in first))
        yield [first, *itertools.islice(rest, most)]


def _seconds(program: ir.Program, batch: Batch) -> float:
    runner = litert.Runner(program)
    times: list[float] = []
    while len(times) < 5 or (len(times) < 1000 and sum(times) < 0.5):
        runner.feed(batch)
        start = time.perf_counter()
        runner.interpreter.invoke()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
