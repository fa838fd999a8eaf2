"""Asking a design several things in a row, for one chart or page."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import polars as pl

from polars_psw._base.messages import Part
from polars_psw._base.where import Where
from polars_psw._questions.tables import Table
from polars_psw._weights.notes import Notes
from polars_psw._weights.state import DesignState


class Relay(Notes):
    """Passes each warning on once, and those with one code never."""

    def __init__(self, notes: Notes, unwanted: str | None) -> None:
        super().__init__()
        self._notes = notes
        self._unwanted = unwanted
        self._passed_on: set[Hashable] = set()

    def add(self, code: str, where: Where, message: Part, once: list[Hashable] | None = None) -> None:
        if code != self._unwanted and (where, message) not in self._passed_on:
            self._passed_on.add((where, message))
            self._notes.add(code, where, message, once)

    def flush(self) -> None:
        self._notes.flush()


def relayed(state: DesignState, unwanted: str | None = None) -> DesignState:
    """The same rows and fits, with no warning repeated from one question to the next, and none coded `unwanted`."""
    return replace(state, notes=Relay(state.notes, unwanted))


def collected(table: Table) -> pl.DataFrame:
    """A table's rows, made now."""
    return cast(pl.DataFrame, table.frame(eager=True))
