"""Writes a file whole or not at all, and never over someone's work."""

import codecs
import os
import stat
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from keras_l0._utils.tables import printable

PathLike = str | os.PathLike[str]
_START_BYTES = 4096


@dataclass(frozen=True)
class FileKind:
    """The files that a new one may replace, besides empty ones.

    Attributes:
        words: Why another file is not one of them.
        includes: Tells one by its content.
    """

    words: str
    includes: Callable[[Path], bool]

    @classmethod
    def starting(cls, words: str, mark: str) -> "FileKind":
        """Text that starts with `mark`. An editor may have put a byte-order mark before it."""
        return cls(
            words, lambda x: start(x).removeprefix(codecs.BOM_UTF8).startswith(mark.encode())
        )

    def may_replace(self, path: PathLike) -> bool:
        if not (path := Path(path)).exists():
            return True
        is_empty = path.stat().st_size <= _START_BYTES and not start(path).strip()
        return is_empty or self.includes(path)


TFLITE = FileKind("it is not a .tflite file", lambda path: start(path)[4:8] == b"TFL3")


def start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def is_same(a: PathLike, b: PathLike) -> bool:
    both = os.path.exists(a) and os.path.exists(b)
    return os.path.samefile(a, b) if both else os.path.realpath(a) == os.path.realpath(b)


def _scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{path.suffix}")


def require_writable(path: PathLike) -> None:
    """Fails now if `path` could not be written after the work is done."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write '{path}': it is a folder. Name a file in it.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write '{path}': there is no folder '{target.parent}'.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write '{path}': it is read-only or not a regular file.")
    probe = _scratch(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise type(error)(f"Cannot write '{path}': {error.strerror}.") from None


def require_replaceable(path: PathLike, kind: FileKind) -> None:
    """Fails now if `path` could not be written, or holds something that would be lost."""
    require_writable(path)
    if not kind.may_replace(path):
        raise FileExistsError(
            f"Cannot write '{printable(os.fspath(path))}': a file of that name is there, and "
            f"{kind.words}. Choose another name, or move or delete that file."
        )


def write_all(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced before all are written."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(replacing(path)).write_bytes(content)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path, which replaces `path` if the block ends without an error.

    The new file gets the old one's permissions, and its owner and group where that is allowed.
    """
    require_writable(path)
    target = Path(os.path.realpath(path))
    scratch = _scratch(target)
    old = target.stat() if target.exists() else None
    try:
        if old is not None:
            scratch.touch(0o600)  # What replaces a private file is never open to others.
        yield scratch
        if old is not None:
            _inherit(scratch, old)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _inherit(path: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(PermissionError):  # A memory card's file system has no modes to set.
        path.chmod(stat.S_IMODE(old.st_mode))
