"""`ShownTable`, the printable table that `show` returns."""

import os
from functools import partial

import polars as pl

from polars_psw._present.tables.arrange import lay_out
from polars_psw._present.tables.formats import files
from polars_psw._present.tables.formats.html import styled
from polars_psw._present.tables.formats.text import text
from polars_psw._present.words import Words


class ShownTable:
    """A table laid out for people. It prints in a terminal, renders in a notebook, and can be saved."""

    def __init__(self, frame: pl.DataFrame, words: Words, digits: int | None) -> None:
        self._frame = frame.clone()  # which copies no rows, and is safe from changes in place
        self._arrange = partial(lay_out, words=words, digits=digits)

    def __repr__(self) -> str:
        return text(self._arrange(self._frame, brief=True))

    def _repr_html_(self) -> str:
        return styled(self._arrange(self._frame, brief=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with all its rows, to a file. The file is written whole or not at all.

        Parameters
        ----------
        path
            Its suffix chooses the format: `.html`, `.md`, `.tex` (a document for pdflatex) or `.docx` (which needs the
            extra `plot`).

        Examples
        --------
        >>> import pathlib, tempfile
        >>> table = people.psw.wate("smoker", ["age", "sex"], "spend").psw.show()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "effect.md")
        ...     table.save(path)
        ...     print(path.read_text("utf-8").splitlines()[0])
        **Estimated effects**
        """
        files.save(self._frame, self._arrange, path)
