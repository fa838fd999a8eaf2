"""The look that all charts share. None of it is top-level configuration, so charts can be joined and restyled.

Vega lays a chart out in one font, and a viewer may draw it in a wider one. So text gets the `room` of a wide font.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from typing import Any, TypeAlias

import altair as alt
import polars as pl
import polars.selectors as cs

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._present.charts import annotations
from polars_psw._present.charts.chart_text import (
    FONT_SIZE,
    LINE_HEIGHT,
    column_name,
    fitted,
    group_names,
    line_count,
    room,
    wrapped,
)
from polars_psw._present.charts.palette import GREY, GRID, GROUP_COLOURS, GROUP_DASHES, looks
from polars_psw._present.labels import distinct
from polars_psw._run.facts import DesignFacts

MOST_SUBGROUPS = 60
MOST_ROWS = 5_000  # that Altair takes as a frame
TITLE_SIZE = 12
LINE_SYMBOLS: dict[str, Any] = {"symbolType": "stroke", "symbolSize": 400, "symbolStrokeWidth": 2}
_LEAST_WIDTH, _MOST_WIDTH = 100, 5_000
_SPLIT = "split(datum.value, '\\n')"  # a label's lines
_TEXT: dict[str, Any] = {"labelFontSize": FONT_SIZE, "titleFontSize": TITLE_SIZE, "titleFontWeight": "normal"}

Chart: TypeAlias = alt.LayerChart | alt.FacetChart


def checked_width(width: object) -> int | None:
    """The option `width`, checked, in pixels. None leaves it to the chart."""
    if width is None:
        return None
    pixels = check.whole("width", width, _LEAST_WIDTH)
    if pixels > _MOST_WIDTH:
        finding = f" is at most {_MOST_WIDTH:,} pixels; got {pixels:,}. For a finer image, save with scale_factor."
        raise DataError(Option("width"), finding, code="bad_argument")
    return pixels


def axis(title: str | None, length: float, **options: Any) -> alt.Axis:
    """An axis whose title wraps to its `length` in pixels."""
    defaults: dict[str, Any] = {"gridColor": GRID, "tickCount": min(6, max(2, length // 45)), "labelFlush": False}
    lines = title and fitted(title, length + 10, TITLE_SIZE).split("\n")
    return alt.Axis(title=lines, **_TEXT | defaults | options)


def ticks(labels: Mapping[float, str | list[str]]) -> dict[str, Any]:
    """The options of an axis that has just these ticks. Their labels are our own numbers, never a user's text."""
    places = [float(place) for place in labels]
    texts = json.dumps(list(labels.values()), ensure_ascii=False)
    expression = f"{texts}[indexof({places}, datum.value)]"
    return {"values": places, "tickCount": 2 * len(places) + 2, "labelExpr": expression, "labelOverlap": False}


class Rows:
    """A vertical axis of labels. Long ones are wrapped, later if there are many, since all rows are equally high."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._texts = {text: fitted(text, 300 if len(labels) <= 30 else 520) for text in labels}
        self.margin = 6 + max(map(room, self._texts.values()))
        self.least_step = LINE_HEIGHT * max(map(line_count, self._texts.values()))

    def wrap(self, column: str) -> pl.Expr:
        """An expression for a column of these labels, wrapped as the axis shows them."""
        return pl.col(column).replace(self._texts)

    def channel(self, column: str, **options: Any) -> alt.Y:
        """The y channel, for a column that has been through `wrap`."""
        centred = alt.ExprRef(f"-{LINE_HEIGHT / 2} * (length({_SPLIT}) - 1)")
        guide = alt.Axis(
            **_TEXT | options, title=None, ticks=False, domain=False, gridColor=GRID, labelPadding=6, labelLimit=0,
            labelExpr=_SPLIT, labelOffset=centred, minExtent=self.margin, maxExtent=self.margin + 100,
        )  # fmt: skip
        return alt.Y(column, type="nominal", scale=alt.Scale(domain=list(self._texts.values())), axis=guide)


def legend(title: str | None, labels: Sequence[str], span: float, **options: Any) -> alt.Legend:
    """A legend above the chart, in as many columns as fit into `span` pixels. A longer label is wrapped."""
    beside = 36 if options.get("symbolType") == "stroke" else 28  # the symbol and the gaps
    needs = [room(text) + beside for text in labels]

    def fits(columns: int) -> bool:
        return sum(max(needs[first::columns]) for first in range(columns)) <= span

    if max(needs) > span:
        line = f"regexp('(.{{1,{int(span - beside) // 6.5:.0f}}})( |$)', 'g')"
        options["labelExpr"] = f"split(trim(replace(datum.label, {line}, '$1\\n')), '\\n')"
    columns = max(filter(fits, range(1, len(labels) + 1)), default=1)
    return alt.Legend(
        **_TEXT | options, title=title and fitted(title, span, TITLE_SIZE).split("\n"), orient="top", columns=columns,
        columnPadding=10 + 0.15 * max(map(room, labels)), symbolOpacity=1, titleLimit=0, symbolLimit=0, labelLimit=0,
        offset=10,
    )  # fmt: skip


def group_key(facts: DesignFacts, span: float, *, dashes: bool = False, **options: Any) -> dict[str, Any]:
    """The channels that colour each group, with a legend that names the treatment.

    `dashes` adds dash patterns, which survive printing in grey.
    """
    names = group_names(facts)
    if dashes:
        options |= LINE_SYMBOLS
    key = legend(column_name(facts, facts.treatment), names, span, **options)

    def scale(marks: Sequence[Any]) -> alt.Scale:
        return alt.Scale(domain=names, range=list(islice(cycle(marks), len(names))))

    channels: dict[str, Any] = {"color": alt.Color("group_label:N", scale=scale(GROUP_COLOURS), legend=key)}
    if dashes:
        channels["strokeDash"] = alt.StrokeDash("group_label:N", scale=scale(GROUP_DASHES), legend=key)
    return channels


def estimand_key(data: pl.DataFrame, span: float) -> dict[str, Any]:
    """The channels that give each estimand its colour and shape, with a legend.

    The colour is a fill, so that it shares no scale with the groups.
    """
    names = distinct(data["estimand_label"])
    colours, shapes = zip(*looks(data["estimand"]).values(), strict=True)
    key = legend(None, names, span, symbolStrokeWidth=0, symbolSize=80)
    return {
        "fill": alt.Fill("estimand_label:N", scale=alt.Scale(domain=names, range=list(colours)), legend=key),
        "shape": alt.Shape("estimand_label:N", scale=alt.Scale(domain=names, range=list(shapes)), legend=key),
    }


def with_looks(data: pl.DataFrame) -> pl.DataFrame:
    """The table with each estimand's look, for `own_look` to draw where no legend is needed."""
    found = looks(data["estimand"])
    return data.with_columns(
        drawn_colour=pl.col("estimand").replace_strict({name: look.colour for name, look in found.items()}),
        drawn_shape=pl.col("estimand").replace_strict({name: look.shape for name, look in found.items()}),
    )


def own_look(*, shape: bool = False) -> dict[str, Any]:
    """The channels that draw the columns of `with_looks`."""
    channels: dict[str, Any] = {"color": alt.Color("drawn_colour:N", scale=None)}
    return channels | ({"shape": alt.Shape("drawn_shape:N", scale=None)} if shape else {})


def once() -> alt.Chart:
    """A layer that is drawn once in each panel."""
    return alt.Chart().transform_aggregate(rows="count()")


def guide(**position: Any) -> alt.Chart:
    """A dashed line of reference."""
    chart: alt.Chart = once().mark_rule(color=GREY, strokeDash=[4, 3], aria=False).encode(**position)
    return chart


def no_result(field: str) -> alt.Chart:
    """A layer that writes "No result" in each panel where `field` is null throughout."""
    empty = alt.Chart().transform_aggregate(known=f"valid({field})").transform_filter("datum.known == 0")
    chart: alt.Chart = empty.mark_text(text="No result", color=GREY, fontSize=12, fontStyle="italic", aria=False)
    return chart


def across(data: pl.DataFrame) -> int:
    """The number of panels in a row: one for each estimand, so that each subgroup has a row of its own."""
    estimands, count = data["estimand"].n_unique(), data["panel"].n_unique()
    if estimands == 1 or estimands > 4:
        return 2 if count == 4 else min(3, count)
    return 2 if estimands == count == 4 else estimands


def panels(
    layers: Sequence[alt.Chart], data: pl.DataFrame, *, width: int, height: float | alt.Step, columns: int,
    notes: Sequence[str] = (), margin: float = 40, free: Sequence[str] = (), own_axes: bool = False,
    annotated: annotations.Annotations = (),
) -> Chart:  # fmt: skip
    """A chart that repeats the layers for each value of `panel`, in the data's order and under its `panel_label`.

    The channels in `free` are scaled in each panel, and `own_axes` gives each both axes. `margin` is the room beside
    the panels, which the notes may use too. Columns that only serve the drawing go last: `*_label` and `drawn_*`.
    """
    names, headings = distinct(data["panel"]), distinct(data["panel_label"])
    _refuse_many(data["subgroup"].n_unique(), len(names))
    columns = min(columns, len(names))
    heading_room = width + (margin if columns == 1 else 0) / 2
    data = data.with_columns(
        pl.col("panel").replace(names, [wrapped(name, width // 7) for name in names]),
        pl.col("panel_label").replace({text: fitted(text, heading_room, TITLE_SIZE, bold=True) for text in headings}),
        panel_order=pl.col("panel").replace_strict(names, range(len(names))),
    )
    for_drawing = cs.ends_with("_label") | cs.starts_with("drawn_")
    data = data.select(~for_drawing, for_drawing)
    source: Any = data if data.height <= MOST_ROWS else alt.InlineData(values=data.to_dicts())
    layers = [*layers, *annotations.layers()] if annotated else list(layers)
    chart: Chart = alt.LayerChart(data=source, layer=layers, width=width, height=height)
    if names == [""]:  # so that a chart which is joined to this one does not take its estimands' looks
        chart = chart.resolve_scale(fill="independent", shape="independent")
    else:
        header = alt.Header(
            title=None, labelExpr=_SPLIT, labelFontSize=TITLE_SIZE, labelFontWeight="bold", labelLimit=0,
            labelPadding=6, labelBaseline="bottom",
        )  # fmt: skip
        facet = alt.Facet("panel_label:N", sort=alt.EncodingSortField("panel_order", op="min"), header=header)
        chart = chart.facet(facet, columns=columns, align="each", spacing={"row": 20, "column": 32})
        chart = chart.resolve_scale(**dict.fromkeys(free, "independent"))  # type: ignore[arg-type]
        if own_axes:
            chart = chart.resolve_axis(x="independent", y="independent")
        elif len(names) % columns or len(names) > 2 * columns:  # a shared axis would hang below a gap, or be far away
            chart = chart.resolve_axis(x="independent")
    if annotated:
        chart.transform = [annotations.lookup(annotated)]
    return chart.properties(title=_footnote(notes, columns * width + margin)) if notes else chart


def _footnote(notes: Sequence[str], span: float) -> alt.TitleParams:
    lines = fitted("\n".join(notes), span).split("\n")
    return alt.TitleParams(
        lines, orient="bottom", anchor="start", fontSize=FONT_SIZE, fontWeight="normal", color="#555555", offset=12
    )


def _refuse_many(subgroups: int, count: int) -> None:
    if min(subgroups, count) > MOST_SUBGROUPS:
        rule = f"A chart has panels for at most {MOST_SUBGROUPS} subgroups, but "
        remedy = ("Choose some with ", Option("subset"), ", or coarsen the ", Option("by"), " columns.")
        raise DataError(rule, Option("by"), f" gives {subgroups:,}. ", *remedy, code="too_large")
