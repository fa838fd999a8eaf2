"""The numbers and text that a Stata, SAS or SPSS file stores, a batch at a time, by way of the ReadStat library."""

import codecs
import io
import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from polars_psw._base.errors import DataError, require
from polars_psw._base.messages import count
from polars_psw._io.opening import first_bytes, reading
from polars_psw._io.overrides import Format

BATCH_BYTES = 1 << 27  # of Python objects. ReadStat has to find its place again for each batch, so they are large.
_FIRST_ROWS = 1000  # so that a look at the first rows is quick
_OBJECT_BYTES = 40
_PURPOSE = "Reading Stata, SAS and SPSS files"
_TYPES = {
    "int8": pl.Int8, "int16": pl.Int16, "int32": pl.Int32, "float": pl.Float32, "double": pl.Float64,
    "string": pl.String,
}  # fmt: skip
_BYTE_FOR_BYTE = "ISO-8859-1"  # asked for where a file names no encoding, since the bytes can be had back from it
# Windows-1252, with its five unassigned bytes as in Latin-1, so that different bytes always give different text.
_WESTERN = "".join(bytes([byte]).decode("cp1252", errors="ignore") or chr(byte) for byte in range(256))


@dataclass(frozen=True, kw_only=True)
class Variable:
    """One column, as the file describes it."""

    key: str  # its name as the library gives it
    dtype: pl.DataType
    shown_as: str | None  # its display format
    width: int  # in bytes; 0 for Stata's long text, which lies outside the rows
    labels: dict[Any, str]  # by code


class StatFile:
    """A reader of one Stata, SAS or SPSS file. Every kind of missing value is null; dates and times stay numbers."""

    def __init__(self, file: Path, format: Format) -> None:
        self.file = file
        self._library = require("pyreadstat", "io", _PURPOSE)
        head = first_bytes(file)
        self._kind = _kind_of(format, head)
        self._is_stata_13 = head.startswith(b"<stata_dta><header><release>117")
        self._options = {"encoding": _BYTE_FOR_BYTE} if self._kind in ("dta", "xport") else {}
        with self._reading():
            found = self._metadata()
            layout: tuple[int, int | None] = (
                _transport_layout(file, found) if self._kind == "xport" else (0, found.number_rows)
            )
        self._first_row, self._rows = layout
        self._row_bytes = max(sum(found.variable_storage_width.values()), 1)
        self.variables = {self._text(key): self._variable(found, key) for key in found.column_names}

    def batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """All rows of the named columns, in batches."""
        wanted = {name: self.variables[name] for name in names}
        # ReadStat takes long text for UTF-8, which Stata 13 did not write.
        apart = {name: own for name, own in wanted.items() if self._is_stata_13 and _is_long_text(own)}
        rest = {name: own for name, own in wanted.items() if name not in apart}
        row_bytes = sum(_OBJECT_BYTES + (own.width or 1000) for own in wanted.values())
        if apart or self._kind == "xport":  # whole rows are held
            row_bytes += self._row_bytes
        most, done = max(BATCH_BYTES // max(row_bytes, 1), 1), 0
        with self._reading(), _long_text(self.file, apart) as long_text:
            size = min(_FIRST_ROWS, most)
            while done != self._rows:
                size = size if self._rows is None else min(size, self._rows - done)
                columns = [*(self._columns(rest, done, size) if rest else ()), *long_text(size)]
                batch = pl.DataFrame(columns)
                yield batch
                done += batch.height
                if batch.height < size:
                    break
                size = most
        if done < (self._rows or 0):
            raise DataError(
                f"{self.file} is cut short: its header announces {count(self._rows or 0)}, but it holds {done:,}. "
                "Export or copy it again.",
                code="unreadable_file",
            )

    def _reading(self) -> AbstractContextManager[None]:
        return reading(self.file, ValueError, self._library.ReadstatError, self._library.PyreadstatError)

    def _read(self, source: Path | io.BytesIO, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        read: Callable[..., Any] = getattr(self._library, f"read_{self._kind}")
        found = read(source, output_format="dict", disable_datetime_conversion=True, **self._options, **options)
        return found[0], found[1]

    def _metadata(self) -> Any:
        if self._kind != "sav":
            return self._read(self.file, metadataonly=True)[1]
        try:
            found = self._read(self.file, metadataonly=True)[1]
        except UnicodeDecodeError:  # an old file, which names no encoding
            found = None
        if found is None or not found.file_encoding:
            self._options = {"encoding": _BYTE_FOR_BYTE}
            found = self._read(self.file, metadataonly=True)[1]
        return found

    def _variable(self, found: Any, key: str) -> Variable:
        dtype = _TYPES[found.readstat_variable_types[key]]()
        labels = {code: self._text(label).strip() for code, label in found.variable_value_labels.get(key, {}).items()}
        if dtype == pl.String:
            labels = {self._text(str(code)).strip(): label for code, label in labels.items()}
        else:  # the codes of missing values, such as `.a`, come as text
            labels = {float(code): label for code, label in labels.items() if isinstance(code, int | float)}
        shown_as, width = found.original_variable_types[key], found.variable_storage_width[key]
        return Variable(key=key, dtype=dtype, shown_as=shown_as, width=width, labels=labels)

    def _text(self, given: str) -> str:
        return _decoded(given) if self._options else given

    def _columns(self, wanted: dict[str, Variable], start: int, size: int) -> Iterator[pl.Series]:
        keys = [own.key for own in wanted.values()]
        if self._kind == "xport":
            values = self._transport_rows(keys, start, size)
        else:
            values, _ = self._read(self.file, usecols=keys, row_offset=start, row_limit=size)
        for name, own in wanted.items():
            column = pl.Series(name, values.pop(own.key, []), dtype=own.dtype)
            is_byte_for_byte = own.dtype == pl.String and self._options and not _is_long_text(own)
            yield _all_decoded(column) if is_byte_for_byte else column

    def _transport_rows(self, keys: list[str], start: int, size: int) -> dict[str, list[Any]]:
        """Read `size` rows from row `start` of a SAS transport file.

        ReadStat would parse every row before `start` again, so it is shown the header and just these rows.
        """
        with self.file.open("rb") as opened:
            header = opened.read(self._first_row)
            opened.seek(start * self._row_bytes, io.SEEK_CUR)
            rows = opened.read(size * self._row_bytes)
            is_last = not opened.read(max(self._row_bytes, 80)).strip(b" ") and not opened.read(1)
        values, _ = self._read(io.BytesIO(header + rows), usecols=keys, row_limit=size)
        # It takes blank rows at the end for padding, which they are only at the end of the file.
        return values if is_last else {key: [*own, *[None] * (size - len(own))] for key, own in values.items()}


@contextmanager
def _long_text(file: Path, variables: dict[str, Variable]) -> Iterator[Callable[[int], list[pl.Series]]]:
    """Yield a function that reads the next so many rows of these Stata 13 long-text columns, by way of pandas."""
    if not variables:
        yield lambda _: []
        return
    pandas = require("pandas", "io", _PURPOSE)
    with pandas.read_stata(file, iterator=True, convert_dates=False, convert_categoricals=False) as reader:

        def following(size: int) -> list[pl.Series]:
            rows = reader.read(size, columns=[own.key for own in variables.values()])
            return [_all_decoded(pl.Series(name, rows[own.key].tolist(), pl.String)) for name, own in variables.items()]

        yield following


def _kind_of(format: Format, head: bytes) -> str:
    """The file's kind as pyreadstat names its readers: "dta", "sas7bdat", "xport", "sav" or "por"."""
    if format == "sas":
        return "xport" if head.startswith(b"HEADER RECORD") else "sas7bdat"
    if format == "spss":
        return "sav" if head.startswith(b"$FL") else "por"
    return "dta"


def _is_long_text(variable: Variable) -> bool:
    return variable.dtype == pl.String and not variable.width


def _transport_layout(file: Path, found: Any) -> tuple[int, int | None]:
    """Where the rows of a whole transport file begin, and their number, which only version 8 may state.

    The file is made of 80-byte records, and pads its last row with blanks.
    """
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + 80
        if data.find(b"HEADER RECORD*******MEMB", start) >= 0:
            raise DataError(
                f"{file} holds several data sets, and scan reads one. Export each to its own file.", code="unsupported"
            )
        left_over = (len(data) - start) % max(sum(found.variable_storage_width.values()), 1)
        if len(data) % 80 or data[len(data) - left_over :].strip(b" \0"):
            raise DataError(
                f"{file} is cut short: it ends within a record. Export or copy it again.", code="unreadable_file"
            )
        stated = re.fullmatch(rb".*OBSV8.*! *(\d{1,15}) *", data[start - 80 : start])
    return start, (stated and int(stated[1])) or None


def _all_decoded(texts: pl.Series) -> pl.Series:
    accented = texts.filter(texts.str.contains(r"[^\x00-\x7f]")).unique()
    return texts.replace(accented, pl.Series(map(_decoded, accented), dtype=pl.String)) if len(accented) else texts


def _decoded(byte_for_byte: str) -> str:
    """Text that was read byte for byte, decoded as UTF-8 if it is valid UTF-8, and else as Windows-1252.

    Other text is hardly ever valid UTF-8 by chance.
    """
    written = byte_for_byte.encode(_BYTE_FOR_BYTE)
    try:
        text, used = codecs.utf_8_decode(written)  # which leaves out a last character that the field's end cut in two
        if used == len(written) or not text.isascii():
            return text
    except UnicodeDecodeError:
        pass
    return codecs.charmap_decode(written, "strict", _WESTERN)[0]
