"""Keeps native libraries' log lines off the user's screen."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout


@contextmanager
def silenced() -> Iterator[None]:
    """Discards standard output and error, also what C++ code writes to their descriptors."""
    for stream in (sys.stdout, sys.stderr):
        if stream:
            stream.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with open(os.devnull, "w") as sink:
        try:
            for descriptor in saved:
                os.dup2(sink.fileno(), descriptor)
            with redirect_stdout(sink), redirect_stderr(sink):
                yield
        finally:
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)


@contextmanager
def native_logs_silenced() -> Iterator[None]:
    """Discards what C++ code and the libraries' loggers write. `sys.stderr` still shows."""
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
