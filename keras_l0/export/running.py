"""Runs and times a written file in the runtime that it is for."""

import itertools
import statistics
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from keras_l0._utils import quiet
from keras_l0.export import decoding, micro, verifying
from keras_l0.export.flatbuffer import File
from keras_l0.model.samples import Batch

_BATCHES_AT_ONCE = 2000
_BYTES_AT_ONCE = 2**28


class Run(NamedTuple):
    """What a file gave for each batch, the median time of a call, and what ran it."""

    outputs: verifying.Outputs
    seconds: float
    runtime: str


def run(content: bytes, target: str, batches: Iterable[Batch]) -> Run:
    """Without TFLite Micro, a file for it runs in LiteRT with its weights expanded."""
    on_micro = target == "micro" and micro.is_installed()
    file = File(content) if on_micro or target != "micro" else decoding.dense_twin(content)
    parts, seconds, rest = [], 0.0, iter(batches)
    for first in rest:
        most = min(_BATCHES_AT_ONCE, _BYTES_AT_ONCE // sum(x.nbytes for x in first))
        some = [first, *itertools.islice(rest, most)]
        if on_micro:
            (outputs,), _, seconds = micro.timed([file], some)
        else:
            outputs, seconds = verifying.run(file, some), seconds or _seconds(file, first)
        parts.append(outputs)
    joined = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    return Run(joined, seconds, "TFLite Micro" if on_micro else "LiteRT")


def _seconds(file: File, batch: Batch) -> float:
    with quiet.native_logs_filtered():
        interpreter = Interpreter(model_content=file.to_bytes(), num_threads=1)
        feeds = [details["index"] for details in interpreter.get_input_details()]
        for index, array in zip(feeds, batch, strict=True):
            interpreter.resize_tensor_input(index, array.shape, strict=True)
        interpreter.allocate_tensors()
    times: list[float] = []
    while len(times) < 5 or (len(times) < 1000 and sum(times) < 0.5):
        for index, array in zip(feeds, verifying.to_stored(file.main, batch), strict=True):
            interpreter.set_tensor(index, array)
        start = time.perf_counter()
        interpreter.invoke()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
