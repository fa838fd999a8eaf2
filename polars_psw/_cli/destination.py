"""Where output may go: never over the input, nor where the next scan would take it for input."""

import contextlib
import os
import sys
from collections.abc import Collection
from pathlib import Path

from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._io.finding import locate, would_read


def check_destination(output: str | None, scanned: str, suffixes: Collection[str] | None = None) -> None:
    """Refuse a bad destination for the results from the path `scanned`, before any work is done.

    Without `suffixes`, any will do.
    """
    if output is None:
        if _is_stdout(locate(scanned)):
            raise DataError(
                f"Standard output goes to a file that is read as {scanned!r}. Redirect it elsewhere.",
                code="overwrites_input",
            )
        return
    target = Path(output).expanduser()
    if target.exists() and any(target.samefile(file) for file in locate(scanned)):
        raise DataError(
            f"--output {output!r} is the input, which is never overwritten. Choose another path.",
            code="overwrites_input",
        )
    if suffixes is not None and target.suffix.lower() not in suffixes:
        raise DataError(
            f"--output must end in {'one of ' * (len(suffixes) > 1)}{listing(suffixes)}; got {output!r}.",
            code="bad_argument",
        )
    if not target.parent.is_dir():
        raise DataError(
            f"--output {output!r} is in a folder that does not exist. Make the folder first.", code="cannot_write"
        )
    if would_read(scanned, [target.parent.resolve() / target.name, target.resolve()]):
        raise DataError(
            f"--output {output!r} would become part of the input {scanned!r}. Choose a path outside it.",
            code="overwrites_input",
        )


def protect(output: str | None, read: str | None, what: str) -> None:
    """Refuse a destination that would overwrite `read`, another input of the command, which a message calls `what`."""
    file = None if read is None else Path(read).expanduser()
    if file is None or not file.is_file():
        return
    target = None if output is None else Path(output).expanduser()
    if _is_stdout([file]) if target is None else target.exists() and target.samefile(file):
        where = "Standard output" if output is None else f"--output {output!r}"
        raise DataError(f"{where} is {what}, which is never overwritten. Choose another path.", code="overwrites_input")


def _is_stdout(files: list[Path]) -> bool:
    with contextlib.suppress(OSError, AttributeError):  # a stream need not have a file behind it
        return any(os.path.samestat(os.fstat(sys.stdout.fileno()), file.stat()) for file in files)
    return False
