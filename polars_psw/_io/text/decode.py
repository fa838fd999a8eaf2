"""Open a text file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Option
from polars_psw._io.opening import first_bytes, reading

_WESTERN = Option("encoding", "cp1252")
_BLOCK = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins with the UTF-16 mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "mac_roman")


def _open_bytes(file: Path) -> IO[bytes]:
    head = first_bytes(file)
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(file))
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open(file)
    return lzma.open(file) if head.startswith(b"\xfd7zXZ\0") else file.open("rb")


@contextmanager
def open_text(file: Path, encoding: str) -> Iterator[IO[str]]:
    """The decoded text, without a byte-order mark, and with every kind of line end as a line feed."""
    try:
        with reading(file), io.TextIOWrapper(_open_bytes(file), encoding=encoding) as text:
            if text.read(1) != "\ufeff":
                text.seek(0)
            yield text
    except UnicodeError as error:
        raise DataError(
            f"{file} is not valid {encoding} text ({error}). Pass its encoding as ",
            Option("encoding", ...),
            ", or save it as UTF-8.",
            code="unreadable_file",
        ) from error


def detect_encoding(file: Path) -> str:
    """The encoding that a file marks or proves. Only Western text is guessed, and never silently."""
    with reading(file), _open_bytes(file) as stream:
        head = stream.read(4096)
        if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
            return marked
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
            return "utf-16-le" if odd > even else "utf-16-be"
        stream.seek(0)
        line, ascii_so_far = 1, True
        # A block ends at a line end, which is never inside a UTF-8 character.
        while block := stream.read(_BLOCK) + stream.readline():
            try:
                block.decode()
            except UnicodeDecodeError as error:
                before = block[: error.start]
                line += before.count(b"\n") or before.count(b"\r")
                sample = block[error.start :] + stream.read(_BLOCK)
                word = re.split(rb"[,;\t\r\n]", before[-30:])[-1] + re.split(rb"[,;\t\r\n]", sample[:30])[0]
                return _code_page(file, line, word, sample, ascii_so_far and before.isascii())
            line += block.count(b"\n")
            ascii_so_far = ascii_so_far and block.isascii()
    return "utf-8"


def _code_page(file: Path, line: int, word: bytes, sample: bytes, ascii_before: bool) -> str:
    if re.search(rb"[\x01-\x08]", sample[:200]):
        raise DataError(
            f"{file} holds binary data, not text. Pass its format as ",
            Option("format", ...),
            ", or export it again.",
            code="unreadable_file",
        )
    high = re.findall(rb"[\x80-\xff]+", sample)
    valid = sum(run.decode(errors="ignore").encode() == run for run in high)
    if not ascii_before or valid > len(high) / 3:
        raise DataError(
            f"{file} is UTF-8 in part, but line {line} is not: {word.decode(errors='replace')!r}. Correct that line, "
            "or pass ",
            Option("encoding", ...),
            " if the whole file is in one code page.",
            code="unreadable_file",
        )
    # Western accents come singly or in pairs; other scripts fill whole words with high bytes.
    western = sum(len(run) for run in high if len(run) > 2) <= sum(map(len, high)) / 10
    if western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        warn(
            f"{file} is not UTF-8 and does not name its encoding. It is read as Western Windows text, where line "
            f"{line} has {word.decode('cp1252', errors='replace')!r}. Pass ",
            _WESTERN,
            " to confirm, or another code page as ",
            Option("encoding", ...),
            ".",
            code="ambiguous_file",
        )
        return "cp1252"
    readings = ", ".join(f"{word.decode(page, errors='replace')!r} in {page}" for page in _CODE_PAGES)
    raise DataError(
        f"{file} is not UTF-8 and does not name its encoding. Line {line} has {readings}. Pass the right one as ",
        Option("encoding", ...),
        ", or save the file as UTF-8.",
        code="ambiguous_file",
    )
