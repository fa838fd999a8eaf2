"""Sending a result to a file, a pipe or a terminal."""

import os
import shutil
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from polars_psw._base.messages import count
from polars_psw._base.names import named
from polars_psw._base.write import replacing, writing
from polars_psw._cli.formats import WRITERS, write_csv
from polars_psw._cli.stderr import reporter
from polars_psw._present.tables.arrange import lay_out
from polars_psw._present.tables.formats.files import RENDERERS, save
from polars_psw._present.tables.formats.text import text
from polars_psw._present.tables.layout import Layout
from polars_psw._present.words import Words
from polars_psw._run.result import Result
from polars_psw._run.runner import Runner

T = TypeVar("T")
PREVIEW = 10


def send_result(runner: Runner[Any], output: str | None, arrange: Callable[[Result], Layout]) -> pl.DataFrame:
    """Compute a small result, send its table whole, and return that. `arrange` lays it out if it is for people."""
    result = interruptibly(runner.result)
    for_people = sys.stdout.isatty() if output is None else Path(output).suffix.lower() in RENDERERS
    if not for_people:
        _stream(result.table.lazy(), output)
    elif output is None:
        layout = interruptibly(partial(arrange, result))
        reporter().refuse_warnings()
        print_table(layout)
    else:
        save(result.table, lambda _: interruptibly(partial(arrange, result)), output)
    return result.table


def send_rows(result: pl.LazyFrame, output: str | None, shown: Sequence[str], *, gated: bool = False) -> None:
    """Send rows to the output file, to a pipe as CSV, or to a terminal as a preview.

    A terminal gets the first rows of the columns in `shown`, and is told so. `gated` rows may be refused after the last
    of them, and then none must have gone out.
    """
    if output is not None or not sys.stdout.isatty():
        _stream(result, output, gated=gated)
        return

    def preview() -> tuple[pl.DataFrame, int]:
        narrow = result.select(named(name) for name in shown)
        head = pl.DataFrame(schema=narrow.collect_schema())
        rows = 0
        for batch in narrow.collect_batches():
            head = pl.concat([head, batch.head(PREVIEW - head.height)])
            rows += batch.height
        return head, rows

    head, rows = interruptibly(preview)
    reporter().refuse_warnings()
    size = f"{head.height} of {count(rows)} and {head.width} of {count(len(result.collect_schema()), 'column')}"
    print_table(replace(lay_out(head, Words()), notes=[f"Showing {size}. For all, use --output or a pipe."]))


def _stream(frame: pl.LazyFrame, output: str | None, *, gated: bool = False) -> None:
    if output is None:
        if gated or reporter().strict:
            # A pipe cannot be taken back. A rehearsal finds any fault first, and keeps no row in memory or on disk.
            with open(os.devnull, "wb") as nowhere:
                interruptibly(lambda: write_csv(frame, nowhere))
            reporter().refuse_warnings()
        interruptibly(lambda: write_csv(frame, sys.stdout.buffer))
        sys.stdout.buffer.flush()
        return
    write = WRITERS[Path(output).suffix.lower()]
    # The writer gets an open file, not a path, so that it cannot bring back a draft that a signal has removed.
    with replacing(output) as draft, writing(Path(output)), draft.open("wb") as file:
        interruptibly(lambda: write(frame, file))


def interruptibly(work: Callable[[], T]) -> T:
    """Do the work on another thread: Python handles signals on the main one only, and not while that is in Polars."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="psw-output", daemon=True).start()
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


_IN_ASCII = {"─": "-", "−": "-", "–": "-", "×": "x", "Γ": "G"}  # each as wide as what it stands for


def print_table(layout: Layout) -> None:
    """Print a table at the terminal's width, with the nearest ASCII for any sign that its encoding lacks."""
    table = text(layout, shutil.get_terminal_size().columns)
    for sign, stand_in in _IN_ASCII.items():
        if not sign.encode(sys.stdout.encoding or "utf-8", errors="ignore"):
            table = table.replace(sign, stand_in)
    print(table, flush=True)
