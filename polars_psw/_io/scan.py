"""Open a data file of any supported format as a LazyFrame."""

import os
from collections.abc import Mapping, Sequence

import polars as pl

from polars_psw._io.overrides import Format, Overrides
from polars_psw._io.table import open_files


def scan(
    path: str | os.PathLike[str],
    *,
    format: Format | None = None,
    separator: str | None = None,
    decimal_comma: bool | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    null_values: str | Sequence[str] | None = None,
    schema_overrides: Mapping[str, pl.DataType | type[pl.DataType]] | None = None,
    sheet: str | int | None = None,
    value_labels: bool = False,
) -> pl.LazyFrame:
    r"""Open a Parquet, Arrow, CSV, TSV, Excel, Stata, SAS or SPSS file as a LazyFrame.

    Text is read as people save it: the encoding, the separator, the header and the decimal mark are detected, and
    values are trimmed. The call reads a text file through once, in batches, so that its types hold for every row. Where
    a file can be read in two ways, a warning or an error names the parameter that settles it. Excel, Stata, SAS and
    SPSS files need the `io` extra.

    Parameters
    ----------
    path
        A file, a folder or a glob pattern. Several files must share their format, and a column that some lack is null
        there. Folders named `key=value` add a column.
    format
        `"parquet"`, `"arrow"`, `"csv"` (with any separator), `"excel"`, `"stata"`, `"sas"` or `"spss"`. By default it
        is detected.
    separator
        The character between the fields of a text file. A single space stands for any run of spaces.
    decimal_comma
        Whether one and a half is written `1,5` in a text or Excel file. The other mark then groups thousands.
    encoding
        The encoding of a text file, by its name in Python, such as `"cp1252"`.
    skip_rows
        The number of lines above the header of a text or Excel file, blank ones included.
    null_values
        The spellings of a missing value in a text or Excel file, in place of the usual ones. A blank is always missing.
    schema_overrides
        Polars types by column name, for a text or Excel file. A String column keeps `NA` and the like as text.
    sheet
        The name of an Excel sheet, or its number, counted from 1.
    value_labels
        Whether a Stata or SPSS column whose values all have labels is read as an Enum of those labels, and not as
        codes.

    Returns
    -------
    polars.LazyFrame
        The rows of the file, or of all the files one after another.

    Raises
    ------
    DataError
        If a file is absent, damaged or ambiguous, or if a parameter does not apply to its format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "people.csv")
    ...     _ = file.write_text("Wave 2\n\nzip;bmi\n02134; 23,5\n10001;NA\n", encoding="utf-16")
    ...     rows = psw.scan(file).collect().rows()
    >>> rows
    [('02134', 23.5), ('10001', None)]
    """
    overrides = Overrides(
        separator=separator,
        decimal_comma=decimal_comma,
        encoding=encoding,
        skip_rows=skip_rows,
        null_values=[null_values] if isinstance(null_values, str) else null_values,
        sheet=sheet,
        value_labels=None if value_labels is False else value_labels,
        schema_overrides=schema_overrides,
    )
    return open_files(path, format, overrides).stacked()
