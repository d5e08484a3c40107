"""Writes a file whole or not at all."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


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
