"""The Typer application, and the opening of the input that its commands share."""

from importlib.metadata import version
from typing import Annotated

import polars as pl
import typer

from polars_psw._base.progress import preferring
from polars_psw._cli.destination import check_destination, protect
from polars_psw._cli.flags import Text, panel
from polars_psw._cli.formats import TABLE_SUFFIXES, WRITERS
from polars_psw._cli.options.design import DesignFlags
from polars_psw._cli.options.reading import InputFlags

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["--help", "-h"]})
result = panel("Result")
_OUTPUT = (
    "A .parquet, .csv or .json file; for a table of results, also .html, .md, .tex or .docx. "
    "Default: a table on a terminal, CSV in a pipe."
)
Output = Annotated[Text, result("PATH", _OUTPUT, "--output", "-o")]


def _version(asked: bool) -> None:
    if asked:
        print(f"psw {version('polars-psw')}", flush=True)
        raise typer.Exit


@app.callback(epilog="Exit codes: 0 done, 1 error, 2 bad usage, 3 past --max-smd or --max-drift.")
def psw(
    _: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)] = False,
) -> None:
    """Propensity score weighting of a data file: overlap weights by default, with correct standard errors.

    psw wate people.csv --treatment smoker --covariates age,sex --outcome spend
    """


def open_input(
    source: InputFlags, design: DesignFlags, output: str | None, *flags: object
) -> tuple[pl.LazyFrame, pl.Schema]:
    """Check the destination, scan the input, and return its rows and schema.

    A command that hands rows back gives the `flags` that name columns: the other columns stay as written.
    """
    check_destination(output, source.file, WRITERS if flags else TABLE_SUFFIXES)
    protect(output, design.labels, "the file of labels")
    with preferring(design.progress):
        frame = source.scan_for(output, *flags) if flags else source.scan()
    return frame, frame.collect_schema()
