"""The groups' histograms in one panel: over each other for two groups, and on strips of their own for more."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeAlias

import altair as alt
import polars as pl

from polars_psw._methods.survival.drawn_curves import round_step
from polars_psw._present.charts import style
from polars_psw._present.charts.annotations import PlacedLine, PlacedText
from polars_psw._present.charts.chart_text import LINE_HEIGHT, fitted, full_group_names, group_names, line_count
from polars_psw._present.charts.palette import GREY
from polars_psw._run.facts import DesignFacts

Edges: TypeAlias = tuple[str, str]  # the columns of the bins' two ends
_OVERLAID, _STRIP = 170, 32  # heights in pixels


@dataclass(frozen=True, kw_only=True)
class Heights:
    """The vertical scale of a histogram: the field that the bars measure, and its title, ticks and top."""

    field: str
    title: str
    place: pl.Expr  # a bar's height on the axis
    ticks: dict[float, str]  # by their places
    top: float

    @classmethod
    def of_shares(cls, data: pl.DataFrame) -> "Heights":
        """A linear scale for the column `share`."""
        most = data.select(pl.max("share")).item() or 1.0
        step = round_step(most, 6)
        ticks = {round(step * i, 12): f"{100 * step * i:.10g}%" for i in range(int(most / step + 1e-9) + 1)}
        return cls(field="share", title="Share of group", place=pl.col("share"), ticks=ticks, top=1.04 * most)

    @classmethod
    def of_counts(cls, data: pl.DataFrame) -> "Heights":
        """A log scale for the column `n`. On a linear one the few heaviest rows, which matter most, would not show."""
        most = data.select(pl.max("n")).item() or 1
        ticks = {math.log1p(n): f"{n:,}" for n in [0, *(10**power for power in range(len(str(most))))]}
        title = "Participants (log scale)"
        return cls(field="n", title=title, place=pl.col("n").log1p(), ticks=ticks, top=math.log1p(1.3 * most))


HeightsOf: TypeAlias = Callable[[pl.DataFrame], Heights]


def histograms(
    facts: DesignFacts, data: pl.DataFrame, x: dict[str, Any], measure: HeightsOf, *, width: int,
    edges: Edges = ("low", "high"), **layout: Any,
) -> style.Chart:  # fmt: skip
    """A chart of the groups' histograms: overlaid for two groups, and on strips for more.

    The bins lie between the columns `edges`, on the axis that `x` describes. `layout` is for `style.panels`.
    """
    draw = _strips if len(facts.groups) > 2 else _overlaid
    return draw(facts, data, x, measure, edges, layout | {"width": width, "columns": style.across(data)})


def _overlaid(
    facts: DesignFacts, data: pl.DataFrame, x: dict[str, Any], measure: HeightsOf, edges: Edges, layout: dict[str, Any]
) -> style.Chart:
    heights = measure(data)
    axis = style.axis(heights.title, _OVERLAID, **style.ticks(heights.ticks))
    y = alt.Y("drawn_top:Q", axis=axis, scale=alt.Scale(domain=[0, heights.top], nice=False))
    key = style.group_key(facts, layout["columns"] * layout["width"], dashes=True)
    fill = alt.Chart().mark_rect(opacity=0.1, aria=False)
    outline = alt.Chart().transform_fold([*edges], as_=["side", "edge"]).mark_line(strokeWidth=1.5, order=False)
    tooltip = ["group:N", f"{heights.field}:Q"]
    layers = [
        fill.encode(x=alt.X(edges[0], **x), x2=edges[1], y=y, y2=alt.datum(0), color=key["color"], tooltip=tooltip),
        outline.encode(x=alt.X("edge", **x), y=y, **key),
        style.no_result(heights.field),
    ]
    return style.panels(layers, data.with_columns(drawn_top=heights.place), height=_OVERLAID, **layout)


def _strips(
    facts: DesignFacts, data: pl.DataFrame, x: dict[str, Any], measure: HeightsOf, edges: Edges, layout: dict[str, Any]
) -> style.Chart:
    """Histograms on one strip for each group, under its name. All strips of one score have the same scale."""
    names = [fitted(name, layout["width"] - 8) for name in full_group_names(facts)]
    feet = list(accumulate(_STRIP + LINE_HEIGHT * line_count(name) + 5 for name in names))  # in pixels from the top
    height = feet[-1]
    foot = pl.col("group_label").replace_strict(group_names(facts), feet)

    def by_score(rows: pl.DataFrame) -> str | None:
        return rows["score_of"][0] if "score_of" in rows.columns else None

    runs = data.partition_by("score_of") if "score_of" in data.columns else [data]
    scales = {by_score(rows): measure(rows) for rows in runs}
    parts, annotated = [], []
    for rows in data.partition_by("panel"):
        heights = scales[by_score(rows)]
        parts.append(rows.with_columns(drawn_foot=foot, drawn_top=foot - heights.place / heights.top * _STRIP))
        annotated.append([item for pair in zip(names, feet, strict=True) for item in _frame(*pair, height, heights)])

    axis = style.axis(heights.title, height, values=[], domain=False, ticks=False, labels=False)
    bars = alt.Chart().mark_rect(aria=False)
    bars = bars.encode(
        x=alt.X(edges[0], **x), x2=edges[1], y2="drawn_foot:Q",
        y=alt.Y("drawn_top:Q", axis=axis, scale=alt.Scale(domain=[height, 0], nice=False)),
        color=style.group_key(facts, layout["width"])["color"].legend(None), tooltip=["group:N", f"{heights.field}:Q"],
    )  # fmt: skip
    layers = [bars, style.no_result(heights.field)]
    return style.panels(layers, pl.concat(parts), height=height, annotated=annotated, **layout)


def _frame(name: str, foot: int, height: int, heights: Heights) -> Iterator[PlacedText | PlacedLine]:
    """One strip's name and floor, and its lowest and highest tick."""
    yield PlacedText(text=name, dx=4, y=(foot - _STRIP) / height, dy=-LINE_HEIGHT * line_count(name) / 2)
    yield PlacedLine(y=foot / height, x2=1, colour=GREY, thickness=0.5)
    for place in dict.fromkeys([min(heights.ticks), max(heights.ticks)]):
        y = (foot - place / heights.top * _STRIP) / height
        yield PlacedText(text=heights.ticks[place], y=y, dx=-6, align="right")
        yield PlacedLine(y=y, dx=-4, colour=GREY)
