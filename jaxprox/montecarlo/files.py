"""Replaces a file in one step, and keeps a second run from writing it."""

import contextlib
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place and the permissions of `path` once it is whole."""
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # There may be no file yet, or no permissions.
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[bool]:
    """Whether no other run holds the path. The system frees it if this process is killed."""
    lock = path.with_name(f"{path.name}.lock")
    with lock.open("ab") as file:
        mine = (
            _locked(file)
            and lock.exists()
            and os.path.samestat(lock.stat(), os.stat(file.fileno()))
        )
        try:
            yield mine
        finally:
            if mine:  # A run that had opened it already finds that it is gone, and is refused.
                with contextlib.suppress(OSError):
                    lock.unlink()


def _locked(file: BinaryIO) -> bool:
    """True too on a file system that has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)
    return True
