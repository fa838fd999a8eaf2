"""Writing a file whole or not at all."""

import errno
import io
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, cast

import polars as pl

from polars_psw._base.errors import DataError

INCOMPLETE = "INCOMPLETE-run-write_weights-again.txt"  # lies in a folder for as long as its files are not one whole set
_MOST_HELD = 2**26  # bytes
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_last_check: ContextVar[Callable[[], None] | None] = ContextVar("last_check", default=None)


@contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` just before any draft takes its file's place. If it raises, the file stays as it was."""
    token = _last_check.set(check)
    try:
        yield
    finally:
        _last_check.reset(token)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn any `OSError` into a `DataError` that names the path, and tells a full disk from other faults."""
    try:
        yield
    except OSError as error:
        finding = f"Cannot write {str(path)!r}: {error.strerror or error}."
        if error.errno in NO_SPACE:
            raise DataError(
                f"{finding} The disk is full, or a limit on its use is reached. Free some space, or write elsewhere.",
                code="disk_full",
            ) from error
        raise DataError(f"{finding} Check the folder and its permissions.", code="cannot_write") from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which atomically replaces `path` if the `with` block raises nothing."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:12]}.tmp")
    if target.exists() and not target.is_file():
        raise DataError(
            f"Cannot write {str(path)!r}: it is a folder or a device. Give the name of a file.", code="cannot_write"
        )
    with writing(Path(path)):
        draft.touch(0o600 if target.exists() else 0o666)  # nobody reads in the draft what the file keeps from them
    try:
        yield draft
        if check := _last_check.get():
            check()
        with writing(Path(path)):
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                copy_permissions(target, draft)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def copy_permissions(old: Path, new: Path) -> None:
    """Copy the file mode from `old` to `new`, and also the owner and group as far as this user may set them."""
    status = old.stat()
    for owner in (status.st_uid, -1) if sys.platform != "win32" else ():
        with suppress(OSError):
            os.chown(new, owner, status.st_gid)
            break
    shutil.copymode(old, new)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write a UTF-8 file whole or not at all."""
    with replacing(path) as draft, writing(Path(path)):
        draft.write_text(text, encoding="utf-8")


def sink_parquet(frame: pl.LazyFrame, file: IO[bytes], metadata: dict[str, str] | None = None) -> None:
    """Stream rows to an open file. A disk's fault is raised as itself, where Polars would call the file invalid."""
    watched = _WatchedFile(file)
    try:
        frame.sink_parquet(cast(IO[bytes], watched), metadata=metadata)
    except (pl.exceptions.PolarsError, OSError):
        if watched.fault is None:
            raise
    if watched.fault is not None:
        raise watched.fault


class _WatchedFile(io.RawIOBase):
    """A file wrapper that records the `OSError` of a failed write."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._held = 0  # bytes written since the last release
        self.fault: OSError | None = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        try:
            written = self._file.write(data)
        except OSError as error:
            self.fault = error
            raise
        self._held += written
        if self._held > _MOST_HELD:
            self._release()
        return written

    def _release(self) -> None:
        """Hint that the system may start saving the bytes so far, and need not cache them.

        The disk then works while the next rows are computed, and not only in the final sync.
        """
        self._held = 0
        if sys.platform == "linux":
            with suppress(OSError):
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
