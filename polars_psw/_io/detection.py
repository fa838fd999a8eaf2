"""Tell a file's format from its first bytes or its extension."""

from collections.abc import Sequence
from pathlib import Path

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._io.opening import first_bytes
from polars_psw._io.overrides import FORMATS, Format

_SUFFIXES: dict[Format, str] = {
    "parquet": ".parquet .parq .pq",
    "arrow": ".arrow .arrows .feather .ipc",
    "csv": ".csv .tsv .tab .psv .txt .dat",
    "excel": ".xlsx .xlsm .xlsb .xls .ods",
    "stata": ".dta",
    "sas": ".sas7bdat .xpt .xpt5 .xpt8",
    "spss": ".sav .zsav .por",
}
_SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "parquet": (b"PAR1\x15",),
    "arrow": (b"ARROW1\0", b"\xff\xff\xff\xff"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "stata": (b"<stata_dta>",),
    "sas": (b"HEADER RECORD*******LIB", bytes(12) + b"\xc2\xea\x81\x60"),
    "spss": (b"$FL2", b"$FL3"),
}
_COMPRESSED = (".gz", ".bz2", ".xz")
_ARCHIVES = (".zip", ".7z", ".rar", ".tar", ".tgz", ".zst")


def suffix(file: Path) -> str:
    """The extension in lower case, without that of a compressor."""
    return (Path(file.stem) if file.suffix.lower() in _COMPRESSED else file).suffix.lower()


def named_format(file: Path) -> Format | None:
    """The format that a file's extension stands for."""
    return next((format for format, ends in _SUFFIXES.items() if suffix(file) in ends.split()), None)


def detect_format(files: Sequence[Path], given: Format | None) -> Format:
    """The one format of these files, from their first bytes or else their extension."""
    if given is not None and given not in FORMATS:
        raise DataError(
            Option("format", ...),
            f" must be one of {listing(FORMATS)} ('csv' takes any separator), but is {given!r}.",
            code="bad_argument",
        )
    found: dict[Format, Path] = {}
    for file in files:
        head = first_bytes(file)
        if not head:
            raise DataError(f"{file} is empty (0 bytes). Export or copy it again.", code="unreadable_file")
        found.setdefault(given or _format_of(file, head), file)
    if len(found) > 1:
        examples = " and ".join(f"{file} is {format}" for format, file in found.items())
        pattern = "*" + found.get("parquet", files[0]).suffix
        raise DataError(
            f"Files read together must share a format, but {examples}. Use a pattern such as {pattern!r}.",
            code="files_differ",
        )
    return next(iter(found))


def _format_of(file: Path, head: bytes) -> Format:
    named = named_format(file)
    if suffix(file) in _ARCHIVES or (file.suffix.lower() in _COMPRESSED and named not in ("csv", None)):
        raise DataError(
            f"{file} is an archive, and only text in gzip, bzip2 or xz is read packed. Unpack it first.",
            code="unsupported",
        )
    format = next((format for format, marks in _SIGNATURES.items() if head.startswith(marks)), named)
    if format is None:
        raise DataError(
            f"The format of {file} is not known from its extension or its first bytes. Pass ",
            Option("format", ...),
            f" with one of {listing(FORMATS)}, or use a path or pattern that leaves this file out.",
            code="ambiguous_file",
        )
    return format
