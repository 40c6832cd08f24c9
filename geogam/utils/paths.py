"""Paths as users write them, and files that are replaced whole or not at all."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from geogam.errors import GeogamError

PathLike: TypeAlias = str | os.PathLike[str]


def _expanded(location: PathLike) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise GeogamError(f"A path must be text or a Path, not {type(location).__name__}.")
    return Path(os.path.expanduser(location))


def existing(location: PathLike) -> Path:
    """The path of a file or folder that is there, with `~` for the home folder."""
    path = _expanded(location)
    if not os.path.exists(path):
        raise GeogamError(f"There is no file {path}. Check the path.")
    return path


@contextmanager
def replacing(location: PathLike) -> Iterator[BinaryIO]:
    """Write a draft beside a file, and move it over the file once it is complete.

    The new file has the old one's permissions and group, and a link still leads to it.
    """
    target = Path(os.path.realpath(_expanded(location)))
    draft = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else 0o600
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit_access(draft, old)
        os.replace(draft, target)
    except OSError as error:
        raise GeogamError(f"Could not write {target}: {error.strerror}. Check the path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _inherit_access(path: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:  # what the old group could do is not for another group
            mode &= ~stat.S_IRWXG
    path.chmod(mode)
