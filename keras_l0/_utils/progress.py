"""Shows on standard error how far a long job is. A short one shows nothing."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 3.0


def bar(items: Iterable[Any] | None, stage: str, verbose: bool) -> tqdm:
    """Goes through `items`. Without them, it counts the calls of its `update`."""
    return tqdm(items, stage, disable=not verbose, delay=QUIET_SECONDS, mininterval=1)
