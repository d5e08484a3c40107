"""Keeps native libraries' log lines off the user's screen."""

import logging
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from typing import IO, Any

_NATIVE_LINE = re.compile(
    rb"""[IWE]\d{4}\ [\d:.]+\ +\d+\ \w+\.(cc|cpp|h):\d+\]
    | [\d-]{10}\ [\d:.]+:\ [IWE]\ \S+\.(cc|cpp|h):\d+\]
    | WARNING:\ All\ log\ messages\ before\ absl
    | fully_quantize:\ \d
    | (INFO|WARNING|ERROR):\ .*(TensorFlow\ Lite|TfLite|XNNPACK|xnnpack|lite/\S+\.cc:\d|delegate)
    | loc\(.*:\ (error|note):
    | (<unknown>:0:\ )?(error|note):\ (failed\ while\ converting|loc\()
    | Some\ ops\ (are\ not\ supported|in\ the\ model\ are\ custom)
    | (TF\ Select|Custom)\ ops:\ | Details:$ | \ttf\.\w+\(
    """,
    re.VERBOSE,
)
_descriptor_lock = threading.RLock()


@contextmanager
def native_logs_filtered() -> Iterator[None]:
    """Drops the lines that TensorFlow's and LiteRT's C++ code writes to standard error.

    They have no switch, and all threads share the descriptor. So what is written to it meanwhile
    is held back, and all but those lines is passed on afterwards. Keep the block short. One thread
    is inside at a time. Standard output and the `sys` streams are not touched.
    """
    with _descriptor_lock, tempfile.TemporaryFile("a+b") as held, ExitStack() as stack:
        with suppress(OSError):  # A process without a console has nothing to keep clean.
            visible = os.dup(2)
            stack.callback(_pass_on, held, visible)
            os.dup2(held.fileno(), 2)
        yield


def _pass_on(held: IO[bytes], visible: int) -> None:
    os.dup2(visible, 2)
    held.seek(0)
    with suppress(OSError), open(visible, "wb") as stream:
        stream.writelines(line for line in held if not _NATIVE_LINE.match(line))


@contextmanager
def converter_silenced() -> Iterator[None]:
    """Drops all that the TFLite converter says. It is not thread-safe, so this is its lock too."""
    with (
        native_logs_filtered(),
        _absl_logs_dropped(),
        logs_dropped("tensorflow"),
        _warning_ignored("Statistics for quantized inputs"),
    ):
        yield


@contextmanager
def logs_dropped(logger: str, containing: str = "") -> Iterator[None]:
    """Drops what this thread logs through a logger, or only the messages with some text."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread or containing not in str(record.msg)

    logging.getLogger(logger).addFilter(passes)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(passes)


@contextmanager
def _absl_logs_dropped() -> Iterator[None]:
    """Drops what this thread logs through `absl`, and keeps it from configuring the root logger."""
    with logs_dropped("absl"), ExitStack() as stack:
        # `absl` calls `basicConfig` if there is no handler. This one is what serves in that case.
        if not logging.root.handlers and logging.lastResort:
            logging.root.addHandler(logging.lastResort)
            stack.callback(logging.root.removeHandler, logging.lastResort)
        yield


@contextmanager
def _warning_ignored(message: str) -> Iterator[None]:
    """Ignores one warning. `catch_warnings` would also undo other threads' changes to filters."""
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(message), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


@contextmanager
def native_logs_silenced() -> Iterator[None]:
    """Discards what C++ code and the libraries' loggers write. `sys.stderr` still shows.

    This affects every thread, so it is for the command line, which owns its process.
    """
    original, visible = sys.stderr, os.dup(2)
    original.flush()
    encoding = original.encoding
    level = logging.root.manager.disable
    with ExitStack() as stack:
        stack.callback(os.close, visible)
        stack.callback(os.dup2, visible, 2)
        stack.callback(logging.disable, level)
        logging.disable(logging.ERROR)
        os.dup2(stack.enter_context(open(os.devnull, "w")).fileno(), 2)
        if original is sys.__stderr__:
            copy = open(visible, "w", 1, encoding, "backslashreplace", closefd=False)  # noqa: SIM115
            stack.enter_context(redirect_stderr(stack.enter_context(copy)))
        yield


def without_colour(text: str) -> str:
    """Keras puts terminal codes in its error messages."""
    return re.sub(r"\x1b\[\d+m", "", text)
