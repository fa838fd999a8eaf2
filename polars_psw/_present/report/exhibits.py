"""The tables and figures of a report, as markup."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from polars_psw._methods.study.findings import ReportFindings
from polars_psw._present.charts.style import MOST_SUBGROUPS, Chart
from polars_psw._present.charts.svg import svg
from polars_psw._present.labels import baseline, repeats
from polars_psw._present.report import page
from polars_psw._present.tables.arrange import lay_out
from polars_psw._present.tables.formats.html import html
from polars_psw._present.tables.layout import Layout
from polars_psw._present.words import Words
from polars_psw._run.facts import DesignFacts
from polars_psw._run.result import Result

R = TypeVar("R", bound=Result)

_WIDTH = 120  # of the page, in digits
_DETAILS = ("std_error", "df", "n_excluded", "se_method")  # the methods and the flow of participants tell of these


@dataclass(frozen=True)
class Exhibits:
    """Renders a report's findings as HTML tables and figures."""

    findings: ReportFindings

    @property
    def facts(self) -> DesignFacts:
        """The facts of the report's design."""
        return self.findings.facts

    @property
    def words(self) -> Words:
        """The labels for the design's names."""
        return Words.of(self.facts)

    def labelled(self, result: R) -> R:
        """A result with the report's labels, which put any expression into plain words."""
        return replace(result, design=self.facts)

    def laid_out(self, layout: Layout) -> str:
        """The HTML of a table that has been laid out already."""
        return html(layout, _WIDTH)

    def table(
        self, frame: pl.DataFrame, title: str, *, notes: Sequence[str] = (), labels: Mapping[str, str] | None = None
    ) -> str:
        """The HTML of any table of results. `labels` apply to this table only, where the user has given none."""
        outcomes = self.findings.outcomes
        words = replace(self.words, labels={**(labels or {}), **self.facts.labels})
        layout = lay_out(
            frame, words, level=self.findings.level, risks=outcomes.effects.call.binary if outcomes else ()
        )
        return self.laid_out(replace(layout, title=title, notes=[*layout.notes, *notes]))

    def estimates(
        self, frame: pl.DataFrame, title: str, labels: Mapping[str, str] | None = None, notes: Sequence[str] = ()
    ) -> str:
        """The HTML of a table of estimates, with the columns that a paper prints."""
        details = [name for name in _DETAILS if name in frame.columns[len(self.facts.by) :]]
        if "se_method" in details and frame["se_method"].n_unique() > 1:
            details.remove("se_method")
        meaning = baseline(self.facts, self.words.estimand("unweighted")) if "unweighted" in frame["estimand"] else []
        return self.table(frame.drop(details), title, labels=labels, notes=[*meaning, *notes, *repeats(self.facts)])

    def figure(self, draw: Callable[[], Chart], caption: str) -> str:
        """The HTML of a chart with its caption; or a note, if there are too many subgroups to draw."""
        if self.findings.charts is None:
            return page.paragraph(f"No chart is drawn for more than {MOST_SUBGROUPS} subgroups.", "note")
        return page.figure(svg(draw()), caption)
