"""Telling that an input went missing, or was cut or rewritten, while it was being read."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._io.detection import named_format
from polars_psw._io.finding import locate
from polars_psw._io.opening import first_bytes, reading
from polars_psw._io.origin import paths_read, paths_shown

_FAULTS = (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException)
_NO_LONGER_THERE = (pl.exceptions.ColumnNotFoundError, pl.exceptions.SchemaError)  # the schema was checked earlier
_ABOUT_A_FILE = re.compile(r"parquet|thrift|out.of.spec|\bipc\b|decompress|zstd|snappy", re.IGNORECASE)


class FileStates:
    """A snapshot of some files' sizes, modification times and inodes, to detect later changes."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._before = {file: _state(file) for file in files}

    def check(self) -> None:
        """Raise if any of the files has changed since the snapshot."""
        for file, state in self._before.items():
            if _state(file) != state:
                raise DataError(
                    f"{file} was changed or removed while it was being read. Wait until it is complete, and run again.",
                    code="source_changed",
                )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """If the block fails and a file has changed, raise `source_changed` instead, since that is the likely cause."""
        try:
            yield
        except (Exception, pl.exceptions.PanicException):
            self.check()
            raise


@contextmanager
def unchanged(files: Iterable[Path]) -> Iterator[None]:
    """Raise if one of the files changes during the block."""
    states = FileStates(files)
    with states.blamed():
        yield
    states.check()


@contextmanager
def watching(query: pl.LazyFrame) -> Iterator[None]:
    """Raise if a file that the query reads changes during the block, and name the file in any error that it causes."""
    paths = []
    try:
        paths = paths_shown(query)
        with unchanged(files_of(paths)):
            yield
    except _FAULTS as error:
        _blame_file(query, paths, error)
        raise


def _state(file: Path) -> tuple[int, ...] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


def files_of(paths: Iterable[Path]) -> list[Path]:
    """The files that are named outright, and the files of data in the folders and patterns."""
    found: list[Path] = []
    for path in paths:
        with suppress(DataError, OSError, ValueError):  # a plan also shows sources that are no local path
            files = locate(path)
            found += files if path.is_file() else filter(named_format, files)
    return list(dict.fromkeys(found))


def _blame_file(query: pl.LazyFrame, paths: list[Path], error: BaseException) -> None:
    """Raise a DataError that names the input file behind a query's error.

    It returns if no file is at fault, since the fault then lies in the user's expressions.
    """
    reason = str(error).strip().partition("\n")[0]
    is_of_that_kind = isinstance(error, (OSError, pl.exceptions.PanicException, *_NO_LONGER_THERE))
    if not is_of_that_kind and not _ABOUT_A_FILE.search(reason):
        return
    with suppress(*_FAULTS):
        paths = paths_read(query) or paths
    if isinstance(error, FileNotFoundError):
        gone = [str(path) for path in paths if not path.exists() and path.name in reason] or [reason]
        raise DataError(
            f"An input cannot be found any more: {listing(gone)}. Restore it.", code="file_not_found"
        ) from error
    columnar = [file for file in files_of(paths) if named_format(file) in ("parquet", "arrow", None)]
    for file in columnar:
        if named_format(file) == "parquet" or first_bytes(file).startswith(b"PAR1"):
            with reading(file):
                for _ in pl.scan_parquet(file, glob=False, hive_partitioning=False).collect_batches():
                    pass
    if columnar:
        newest = max(columnar, key=lambda file: file.stat().st_ctime_ns)
        raise DataError(
            f"{newest}{' or a file that is read with it' * (len(columnar) > 1)} no longer holds what it did when the "
            f"query was made: {reason}. Scan it again, and make a new design.",
            code="source_changed",
        ) from error
