"""Saving a table in the format that a path's suffix names."""

import os
from collections.abc import Callable
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._base.write import replacing, writing
from polars_psw._present.tables.formats.html import page
from polars_psw._present.tables.formats.latex import latex
from polars_psw._present.tables.formats.markdown import markdown
from polars_psw._present.tables.formats.word import word
from polars_psw._present.tables.layout import Layout

RENDERERS: dict[str, Callable[[Layout], str | bytes]] = {".html": page, ".md": markdown, ".tex": latex, ".docx": word}
_MOST_CELLS = 1_000_000
_MOST_CELLS_IN_WORD = 200_000


def save(frame: pl.DataFrame, arrange: Callable[[pl.DataFrame], Layout], path: str | os.PathLike[str]) -> None:
    """Write every row of the frame, as `arrange` lays it out. The file is whole, or stays as it was."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'The path must be text or a Path, such as "table.docx"; got {path!r}.', code="bad_argument")
    suffix = Path(path).suffix.lower()
    if suffix not in RENDERERS:
        raise DataError(
            f"A table is saved to a file that ends in one of {listing(RENDERERS)}; got {str(path)!r}. "
            "For the numbers themselves, use the frame's write_csv or write_parquet.",
            code="bad_argument",
        )
    most = _MOST_CELLS_IN_WORD if suffix == ".docx" else _MOST_CELLS
    if frame.height * frame.width > most:
        raise DataError(
            f"A {suffix} table holds at most {most:,} cells, but this one has {frame.height:,} rows and "
            f"{frame.width:,} columns. Keep fewer of them, or write a .csv or .parquet file.",
            code="too_large",
        )
    content = RENDERERS[suffix](arrange(frame))
    with replacing(path) as draft, writing(Path(path)):
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
