"""Survival and incidence curves, above their numbers at risk."""

from collections.abc import Iterator, Sequence

import altair as alt
import polars as pl

from polars_psw._methods.survival.drawn_curves import DrawnCurves, round_step
from polars_psw._present.charts import style
from polars_psw._present.charts.annotations import PlacedLine, PlacedText
from polars_psw._present.charts.chart_text import (
    LINE_HEIGHT,
    baseline_notes,
    column_name,
    fitted,
    full_group_names,
    in_panels,
    labelled,
    line_count,
    room,
)
from polars_psw._present.charts.palette import GROUP_COLOURS, GROUP_DASHES
from polars_psw._present.labels import label, number
from polars_psw._present.words import Words
from polars_psw._run.facts import DesignFacts, Timing
from polars_psw._run.result import Result

WIDTH = 340
_HEIGHT = 230
_SWATCH = 20  # the length of the line beside a group's name


def event_name(facts: DesignFacts, timing: Timing) -> str:
    """The label of the event of interest."""
    if timing.cause is None:
        return column_name(facts, timing.event)
    cause = label(Words.of(facts).level(timing.event, timing.cause))
    is_code = cause == label(timing.cause) and not isinstance(timing.cause, str)
    return f"{column_name(facts, timing.event)} = {cause}" if is_code else cause


def curves(drawn: DrawnCurves, *, width: int | None = None) -> style.Chart:
    """A chart of each group's curve, band and numbers at risk, with a panel for each subgroup and estimand."""
    facts, timing, level = drawn.curves.design, drawn.curves.call.timing, drawn.curves.call.level
    assert timing is not None
    assert level is not None
    width = width or WIDTH
    data = in_panels(labelled(facts, drawn.curves.table), "subgroup", "estimand")
    data = data.filter(pl.col("estimate").is_not_null() | (pl.col("time") == 0))
    columns = 2 if style.across(data) == 3 and data["estimand"].n_unique() != 3 else style.across(data)

    title = column_name(facts, timing.time)
    if timing.in_days and "day" not in title.lower():
        title += " (days)"
    table = _AtRisk(facts, drawn, width, title)
    ticks = table.tick_labels() | {time: [_time(time)] for time in drawn.more_ticks}
    x_axis = style.axis(title, width, grid=False, **style.ticks(dict(sorted(ticks.items()))))
    x = alt.X("shown:Q", axis=x_axis, scale=alt.Scale(domain=drawn.span, nice=False, zero=False))
    y_axis, y_scale = _vertical(drawn.curves, timing, data)

    def y(field: str) -> alt.Y:
        return alt.Y(field, type="quantitative", axis=y_axis, scale=y_scale)

    key = style.group_key(facts, columns * width, dashes=True)
    base = alt.Chart().transform_calculate(shown=f"max(datum.time, {drawn.span[0]})")  # nothing happens before that
    band = base.mark_area(interpolate="step-after", opacity=0.18 if len(facts.groups) == 2 else 0.08, aria=False)
    counts = in_panels(labelled(facts, drawn.at_risk.table), "subgroup", "estimand").partition_by("panel")
    layers = [
        band.encode(x=x, y=y("conf_low"), y2="conf_high:Q", color=key["color"]),
        base.mark_line(interpolate="step-after", strokeWidth=1.6).encode(x=x, y=y("estimate"), **key),
        style.no_result("estimate"),
    ]
    notes = [*baseline_notes(facts, data), f"Bands are pointwise {100 * level:g}% confidence intervals."]
    notes += ["Numbers at risk count participants, without weights."]
    if facts.imputation is not None:
        notes += ["They are averages over the imputations."]
    if drawn.thinned:
        notes += [f"Curves are drawn at {data['time'].n_unique():,} selected times."]
    return style.panels(
        layers, data, width=width, height=_HEIGHT, columns=columns, notes=notes, margin=table.margin, own_axes=True,
        annotated=[[*table.texts(own["n_at_risk"].to_list()), *table.swatches()] for own in counts],
    )  # fmt: skip


def _vertical(curves: Result, timing: Timing, data: pl.DataFrame) -> tuple[alt.Axis, alt.Scale]:
    """The y axis and its scale, from where the curves start to the first round number beyond them and their bands."""
    falls = curves.call.quantity == "survival"
    moved = 1 - pl.min_horizontal("estimate", "conf_low") if falls else pl.max_horizontal("estimate", "conf_high")
    reach = data.select(moved.max()).item() or 1.0
    step = round_step(reach, 6)
    steps = [round(step * i, 12) for i in range(7) if step * (i - 1) < reach - 1e-12]
    places = sorted(1 - place if falls else place for place in steps)
    title = "Survival" if falls else f"{event_name(curves.design, timing)}\nCumulative incidence"
    axis = style.axis(title, _HEIGHT, titlePadding=8, **style.ticks({p: f"{100 * p:.10g}%" for p in places}))
    return axis, alt.Scale(domain=[places[0], places[-1]], nice=False, zero=False)


class _AtRisk:
    """The layout of the numbers at risk below a panel. Times that are too close take turns on several lines."""

    def __init__(self, facts: DesignFacts, drawn: DrawnCurves, width: int, axis_title: str) -> None:
        start, end = drawn.span
        self._times = drawn.times
        self._places = [(time - start) / (end - start) for time in drawn.times]
        self._names = [fitted(name, 170) for name in full_group_names(facts)]

        largest = dict(drawn.at_risk.table.group_by("time").agg(pl.max("n_at_risk")).rows())
        needs = [max(room(number(largest[time], 0)), room(_time(time))) for time in drawn.times]
        self._lanes = _lanes([place * width for place in self._places], needs)
        self._depth = max(self._lanes) + 1
        self._gap = 10 + max(0.0, needs[0] / 2 - self._places[0] * width)
        self.margin = max(56, max(map(room, self._names)) + _SWATCH + 8 + self._gap)

        title_lines = line_count(fitted(axis_title, width + 10, style.TITLE_SIZE))
        self._top = 24 + LINE_HEIGHT * self._depth + 14 * title_lines
        self._middles, below = [], self._top + 9.0
        for name in self._names:
            height = LINE_HEIGHT * max(self._depth, line_count(name)) + (3 if self._depth == 1 else 9)
            self._middles.append(below + height / 2)
            below += height

    def tick_labels(self) -> dict[float, list[str]]:
        """Each time's label, on the same line as its numbers."""
        blank = "\N{ZERO WIDTH SPACE}"  # an empty line would take no height
        return {time: [blank] * lane + [_time(time)] for time, lane in zip(self._times, self._lanes, strict=True)}

    def texts(self, counts: Sequence[float | None]) -> Iterator[PlacedText]:
        """One panel's table, from its counts by group and then by time."""
        yield PlacedText(text="Number at risk", y=1, dx=-self.margin, dy=self._top, bold=True)
        waiting = iter(counts)
        for name, middle in zip(self._names, self._middles, strict=True):
            yield PlacedText(text=name, y=1, dx=_SWATCH + 6 - self.margin, dy=middle)
            for place, lane in zip(self._places, self._lanes, strict=True):
                drop = LINE_HEIGHT * (lane - (self._depth - 1) / 2)
                yield PlacedText(text=number(next(waiting), 0), x=place, y=1, dy=middle + drop, align="center")

    def swatches(self) -> Iterator[PlacedLine]:
        """A piece of each group's line, before its name."""
        for group, middle in enumerate(self._middles):
            yield PlacedLine(
                y=1, dy=middle, dx=-self.margin, dx2=_SWATCH - self.margin, thickness=2,
                colour=GROUP_COLOURS[group % len(GROUP_COLOURS)], dashes=GROUP_DASHES[group % len(GROUP_DASHES)],
            )  # fmt: skip


def _time(time: float) -> str:
    return f"{time:,.0f}" if time >= 1e5 else f"{time:,.6g}"


def _lanes(centres: Sequence[float], needs: Sequence[float]) -> list[int]:
    """For each label in turn, the first line on which it clears those before it."""
    ends: dict[int, float] = {}
    lanes = []
    for centre, need in zip(centres, needs, strict=True):
        lanes.append(next((lane for lane, end in ends.items() if end + 4 <= centre - need / 2), len(ends)))
        ends[lanes[-1]] = centre + need / 2
    return lanes
