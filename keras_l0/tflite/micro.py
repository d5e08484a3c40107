"""Runs a program in TFLite Micro."""

import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from keras_l0 import ir
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.errors import ExportError
from keras_l0.ir import Program, cell_loops, streaming
from keras_l0.tflite import litert


def is_installed() -> bool:
    return importlib.util.find_spec("tflite_micro") is not None


def run(files: list[Program], batches: list[Batch]) -> tuple[list[Outputs], int]:
    """The outputs of files with the same inputs and outputs, and the first one's arena in bytes."""
    return timed(files, batches)[:2]


def timed(files: list[Program], batches: list[Batch]) -> tuple[list[Outputs], int, float]:
    """The same, and the median seconds of a call of the first file."""
    files = list(map(cell_loops.spelled_out, files))
    graph = files[0].main
    stored = [litert.to_stored(graph, batch) for batch in batches]
    tensors = [x for file in files for each in file.graphs for x in each.computed()]
    ample = min(2**20 + sum(6 * x.nbytes + 1024 for x in tensors), 2**31 - 16)
    resets = streaming.is_reset_for_each_call(graph)
    job = [ir.write(file) for file in files], stored, len(graph.outputs), ample, resets
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job").write_bytes(pickle.dumps(job))
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name("micro_process.py"), folder],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode:
            said = done.stderr.decode(errors="replace").split("Traceback")
            cause = (
                " ".join(said[0].split()) or said[-1].strip().rpartition("\n")[2] or "it crashed"
            )
            raise ExportError(
                f"The file does not run in TFLite Micro ({cause[:400]}): one of "
                f"{', '.join(sorted(files[0].kinds()))} does not take the model's types "
                "or shapes there. Try another `quantize`, or target='size'."
            )
        results, arena_bytes, seconds = pickle.loads(Path(folder, "result").read_bytes())
    return [litert.from_stored(graph, result) for result in results], arena_bytes, seconds
