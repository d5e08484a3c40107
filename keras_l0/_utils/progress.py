"""Shows on standard error how far a long job is. A short one shows nothing."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

QUIET_SECONDS = 10.0
"""How long the user may be left without a word."""


class Progress:
    """One job of several stages. It writes whole lines, which suit a log as well as a terminal."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._began = self._said = time.monotonic()

    def through(self, items: Sequence[T], stage: str) -> Iterator[T]:
        for done, item in enumerate(items, 1):
            yield item
            if (now := time.monotonic()) - self._said >= QUIET_SECONDS:
                self._said = now
                self.say(f"{stage}: {done} of {len(items)}, after {now - self._began:.0f} s")

    def say(self, line: str) -> None:
        if self._verbose:
            print(line, file=sys.stderr, flush=True)
