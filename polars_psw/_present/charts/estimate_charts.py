"""Charts of calibration, of effects and of their sensitivity."""

from functools import partial
from typing import Any

import altair as alt
import polars as pl

from polars_psw._present.charts import style
from polars_psw._present.charts.annotations import PlacedLine, PlacedText
from polars_psw._present.charts.chart_text import (
    LINE_HEIGHT,
    baseline_notes,
    comparison,
    fitted,
    group_names,
    in_panels,
    labelled,
    line_count,
)
from polars_psw._present.charts.forest_rows import forest_data, measure_name, row_paths
from polars_psw._present.charts.forest_table import ForestTable
from polars_psw._present.charts.ticks import ratio_ticks
from polars_psw._present.labels import label
from polars_psw._present.words import Words
from polars_psw._run.result import Result


def calibration(result: Result, *, width: int | None = None) -> style.Chart:
    """A calibration plot of observed against predicted shares."""
    facts, table = result.design, result.table
    width = width or 240
    data = in_panels(labelled(facts, table), "subgroup")
    end = min(1.0, 1.05 * (data.select(pl.max_horizontal("predicted", "observed").max()).item() or 1.0))
    scale = alt.Scale(domain=[0, end], nice=False)
    key = style.group_key(facts, min(3, data["panel"].n_unique()) * width, dashes=True, values=group_names(facts)[1:])
    base = alt.Chart().encode(
        x=alt.X("predicted:Q", axis=style.axis("Mean propensity score in the bin", width), scale=scale),
        y=alt.Y("observed:Q", axis=style.axis("Observed share of the group", width), scale=scale),
    )
    tooltip = ["bin:Q", "n:Q", *(alt.Tooltip(f"{name}:Q", format=".3f") for name in ("predicted", "observed"))]
    layers = [
        style.guide(x=alt.datum(0), y=alt.datum(0), x2=alt.datum(end), y2=alt.datum(end)),
        base.mark_line(strokeWidth=1.3).encode(**key),
        base.mark_circle(size=36, opacity=1).encode(color=key["color"], tooltip=tooltip),
        style.no_result("observed").encode(y=alt.value(40)),
    ]
    return style.panels(layers, data, width=width, height=width, columns=3, notes=["The diagonal is a perfect fit."])


def forest(result: Result, *, width: int | None = None) -> style.Chart:
    """A forest plot of effects on one scale, with or without subgroups, and with a panel for each outcome."""
    facts, table, call = result.design, result.table, result.call
    assert call.level is not None
    assert table["scale"].n_unique() == 1
    width = width or 260
    data = forest_data(facts, table, call.timing)
    paths, stub, notes = row_paths(result, data)
    interval = f"({100 * call.level:g}%\N{NO-BREAK SPACE}CI)"
    measures = [measure_name(result, name) for name in table["outcome"].unique(maintain_order=True)]
    layout = ForestTable(data, paths, stub=stub, measures=[f"{measure} {interval}" for measure in measures])
    data = style.with_looks(data).with_columns(drawn_y=pl.Series(map(layout.place, paths), dtype=pl.Float64))

    ratio = table["scale"][0] != "difference"
    written: list[list[PlacedText | PlacedLine]] = []
    for measure, rows in zip(measures, data.with_row_index().partition_by("panel"), strict=True):
        title = fitted(f"{measure}{' (log scale)' * ratio}\n{comparison(facts)}", width + 160, style.TITLE_SIZE)
        drop = 25 + LINE_HEIGHT * line_count(title) / 2
        cells = layout.texts(rows, [paths[i] for i in rows["index"]], f"{measure} {interval}")
        below = PlacedText(text=title, x=0.5, y=1, dy=drop, align="center", size=style.TITLE_SIZE)
        written.append([*cells, layout.rule(), below])

    x = _ratio_axis(data, width) if ratio else _difference_axis(width)
    base = alt.Chart().encode(y=alt.Y("drawn_y:Q", axis=None, scale=alt.Scale(domain=[1, 0], nice=False)))
    points = base.mark_point(filled=True, size=64, opacity=1)
    layers = [
        style.guide(x=alt.datum(1 if ratio else 0)),
        base.mark_rule(strokeWidth=1.6).encode(x=alt.X("conf_low:Q", **x), x2="conf_high:Q", **style.own_look()),
        points.encode(x=alt.X("estimate:Q", **x), **style.own_look(shape=True), tooltip=["row:N", "text:N"]),
    ]
    chart = style.panels(
        layers, data, width=width, height=layout.height, columns=1, notes=[*notes, *baseline_notes(facts, data)],
        margin=layout.margin, free=["x"], annotated=written,
    )  # fmt: skip
    chart.spec.view = alt.ViewBackground(stroke=None)
    return chart


def _ratio_axis(data: pl.DataFrame, width: int) -> dict[str, Any]:
    """The logarithmic x axis for ratios. All outcomes share it, since ratios have no unit."""
    values = [
        1.0,
        *(v for name in ("conf_low", "estimate", "conf_high") for v in data[name] if v and 1e-300 < v < 1e300),
    ]
    slack = max(max(values) ** 0.06 / min(values) ** 0.06, 1.01)
    low, high = min(values) / slack, max(values) * slack
    axis = style.axis(None, width, grid=False, **style.ticks(ratio_ticks(low, high, width)))
    return {"axis": axis, "scale": alt.Scale(type="log", domain=[low, high], nice=False)}


def _difference_axis(width: int) -> dict[str, Any]:
    axis = style.axis(None, width, grid=False, labelSeparation=8)
    return {"axis": axis, "scale": alt.Scale(padding=12, nice=False)}


def sensitivity(result: Result, *, width: int | None = None) -> style.Chart:
    """A chart of the bounds of `sensitivity`, and their confidence interval, against Γ."""
    facts, table, level, binary = result.design, result.table, result.call.level, result.call.binary
    assert level is not None
    width, height = width or 300, 220
    data = style.with_looks(in_panels(labelled(facts, table), "subgroup", "outcome", "estimand"))
    data = data.with_columns(  # so that the panels of an outcome have one scale
        drawn_least=pl.min_horizontal("low", "conf_low").min().over("outcome"),
        drawn_most=pl.max_horizontal("high", "conf_high").max().over("outcome"),
    )
    measures = sorted({label(Words.of(facts).scale("difference", risks=name in binary)) for name in table["outcome"]})
    measure = measures[0] if len(measures) == 1 else "Difference in means or risks"
    x_axis = style.axis("Strength of hidden confounding, Γ", width, format="~g", grid=False)
    y_axis = style.axis(f"{measure}\n{comparison(facts)}", height, titlePadding=8)

    def y(field: str) -> alt.Y:
        return alt.Y(field, type="quantitative", axis=y_axis, scale=alt.Scale(padding=8, nice=False), stack=None)

    x = alt.X("gamma:Q", axis=x_axis, scale=alt.Scale(zero=False, nice=False, padding=8))
    base = alt.Chart().encode(x=x, **style.own_look())
    bounds = base.transform_fold(["low", "high"], as_=["side", "bound"]).encode(y=y("bound"), detail="side:N")
    band = base.mark_area if data["gamma"].n_unique() > 1 else partial(base.mark_bar, size=12)
    layers = [
        band(opacity=0.16).encode(y=y("conf_low"), y2="conf_high:Q"),
        band(opacity=0.26).encode(y=y("low"), y2="high:Q"),
        base.mark_rule(opacity=0, aria=False).encode(y=y("drawn_least"), y2="drawn_most:Q"),
        style.guide(y=alt.datum(0)),
        bounds.mark_line(strokeWidth=1.5),
        bounds.mark_point(filled=True, size=30, opacity=1).encode(**style.own_look(shape=True), tooltip="bound:Q"),
        style.no_result("low").encode(y=alt.value(40)),
    ]
    notes = [
        "Γ is the most by which a hidden confounder could multiply or divide the odds of treatment. "
        f"The dark band holds the bounds on the effect, and the light band their {100 * level:g}% confidence interval. "
        "The dashed line is no effect."
    ]
    free = ["y"] if data["outcome"].n_unique() > 1 else []
    return style.panels(layers, data, width=width, height=height, columns=style.across(data), notes=notes, free=free)
