"""Opening a file so that whatever goes wrong names it."""

import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


@contextmanager
def reading(file: Path, *also: type[Exception]) -> Iterator[None]:
    """Turn a reader's errors in the block into DataErrors that name the file.

    `also` are the further exception types by which that reader reports damage.
    """
    try:
        yield
    except DataError:
        raise
    except PermissionError as error:
        raise DataError(
            f"{file} cannot be opened: {error}. Check its permissions, or close it elsewhere.", code="unreadable_file"
        ) from error
    except FileNotFoundError as error:
        raise DataError(
            f"{file} cannot be found. It may have been moved, or be a link to a file that is gone. Restore it.",
            code="file_not_found",
        ) from error
    except _DAMAGE + also as error:
        reason = str(error).strip().partition("\n")[0]
        raise DataError(
            f"{file} cannot be read: {reason}. If it is damaged or cut short, export or copy it again; if its "
            "extension is misleading, pass ",
            Option("format", ...),
            ".",
            code="unreadable_file",
        ) from error


def first_bytes(file: Path) -> bytes:
    """Enough of a file's beginning to tell its format."""
    with reading(file), file.open("rb") as stream:
        return stream.read(32)
