"""The C files in `kernels/`, and those in `templates/`, which have `$fields` to fill in.

A file starts with what the planner must know of it, in lines that are not written out:

    // needs: rescale    the files that must come before it
    // flash: 250        about the bytes of its code, on a Cortex-M4 with gcc at -O2
    // calls: memcpy     what it needs from the C library
    // stack: 448        an ample stack for it and all that it calls, if it needs more than most
"""

import functools
import re
import string
from collections.abc import Container, Iterable
from importlib import resources
from urllib import parse

_FACT = re.compile(r"^// (needs|flash|calls|stack): (.*)\n", re.M)
_UNUSUAL_BYTES, _LIBRARY_BYTES = 600, {"memcpy": 308, "memset": 162}
_STACK_BYTES, _WITHOUT_KERNELS = 176, 112


def filled(template: str, **fields: str) -> str:
    """The name of the kernel that a template is with these fields. It has no spaces."""
    return f"{template}?{parse.urlencode(fields)}"


def text(kernel: str) -> str:
    return _FACT.sub("", _content(kernel))


def in_order(kernels: Iterable[str]) -> list[str]:
    """These files and all that they need, each after what it needs."""
    return list(
        dict.fromkeys(["base", "flash", *(x for kernel in kernels for x in _with_needs(kernel))])
    )


def code_bytes(kernels: Iterable[str], macros: Container[str] = ()) -> int:
    """About what they take with all that they need."""
    facts = list(map(_facts, in_order(set(kernels))))
    called = {name for x in facts for name in x.get("calls", "").split()}
    total = sum(int(x.get("flash", 0)) for x in facts) + sum(_LIBRARY_BYTES[x] for x in called)
    return total + _UNUSUAL_BYTES * ("L0_UNUSUAL_ROWS" in macros)


def stack_bytes(kernels: Iterable[str]) -> int:
    """An ample stack for a model with these, at -O2."""
    stacks = (int(_facts(kernel).get("stack", _STACK_BYTES)) for kernel in kernels)
    return max(stacks, default=_WITHOUT_KERNELS)


@functools.cache
def _with_needs(kernel: str) -> tuple[str, ...]:
    needs = _facts(kernel).get("needs", "").split()
    return (*(x for need in needs for x in _with_needs(need)), kernel)


@functools.cache
def _facts(kernel: str) -> dict[str, str]:
    return dict(_FACT.findall(_content(kernel)))


def _content(kernel: str) -> str:
    name, _, fields = kernel.partition("?")
    file = resources.files(__package__) / ("templates" if fields else "kernels") / f"{name}.c"
    if not fields:
        return file.read_text("ascii")
    values = dict(parse.parse_qsl(fields, keep_blank_values=True))
    return string.Template(file.read_text("ascii")).substitute(values)
