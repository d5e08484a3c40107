"""Tests of a user's arguments."""

from numbers import Real
from typing import Any


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
