"""Charts of the scores, of a column and of the weights."""

from functools import partial
from typing import Any

import altair as alt
import polars as pl

from polars_psw._base.messages import count
from polars_psw._methods.balance.distribution import Distribution
from polars_psw._present.charts import style
from polars_psw._present.charts.bins import Heights, histograms
from polars_psw._present.charts.chart_text import (
    baseline_notes,
    column_name,
    full_group_names,
    group_names,
    in_panels,
    labelled,
    room,
    spelled,
)
from polars_psw._present.charts.palette import INK
from polars_psw._present.charts.ticks import logit_ticks
from polars_psw._present.labels import distinct, group_labels, joined
from polars_psw._present.words import Words
from polars_psw._run.result import Result
from polars_psw._spec.columns import reading

_WIDTH = 260
_MILLISECONDS = {"date": 86_400_000, "datetime": 1_000}


def scores(result: Result, *, width: int | None = None) -> style.Chart:
    """Mirrored histograms of the score for two groups, and strips of each score for more.

    The axis is of logits if the table's bins are.
    """
    facts, table = result.design, result.table
    width = width or _WIDTH
    data = in_panels(labelled(facts, table), "subgroup", "estimand")
    notes = baseline_notes(facts, data)
    if "logit_low" in data.columns:
        data, x = _on_logits(data, width)
        edges = ("drawn_low", "drawn_high")
        if data["logit_low"].has_nulls():
            notes += ["Scores of exactly 0 or 1 have no logit, and stand apart at the ends of the axis."]
    else:
        scale = alt.Scale(domain=[data.select(pl.min("low")).item(), data.select(pl.max("high")).item()], nice=False)
        x = {"type": "quantitative", "axis": style.axis("Propensity score", width), "scale": scale}
        edges = ("low", "high")
    if len(facts.groups) > 2:
        names = pl.col("score_of_label").replace(group_names(facts), full_group_names(facts))
        data = data.with_columns(
            panel=joined("subgroup", pl.format("score of {}", "score_of"), "estimand"),
            panel_label=joined("subgroup_label", pl.format("Score for {}", names), "estimand_label"),
        )
        return histograms(facts, data, x, Heights.of_shares, width=width, edges=edges, notes=notes)

    is_reference = pl.col("group") == group_labels(facts)[0]
    data = data.with_columns(height=pl.when(is_reference).then(-pl.col("share")).otherwise("share"))
    reach = 1.04 * (data.select(pl.max("share")).item() or 1.0)
    axis = style.axis("Share of group", 200, labelExpr="format(abs(datum.value), '~%')", tickCount=6)
    columns = style.across(data)
    bars = alt.Chart().mark_rect(x2Offset=-0.5 if data["low"].n_unique() < width / 4 else 0)
    bars = bars.encode(
        x=alt.X(edges[0], **x), x2=edges[1], y=alt.Y("height:Q", axis=axis, scale=alt.Scale(domain=[-reach, reach])),
        y2=alt.datum(0), **style.group_key(facts, columns * width),
        tooltip=["group:N", alt.Tooltip("share:Q", format=".1%")],
    )  # fmt: skip
    zero = style.once().mark_rule(color=INK, strokeWidth=0.7, aria=False).encode(y=alt.datum(0))
    layers = [bars, zero, style.no_result("share").encode(y=alt.value(50))]
    return style.panels(layers, data, width=width, height=200, columns=columns, notes=notes)


def _on_logits(data: pl.DataFrame, width: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The data with each bin's edges on the axis, and that axis. A bin of exact 0s or 1s is beyond a gap."""
    low, high = data.select(pl.min("logit_low"), pl.max("logit_high")).row(0)
    exact = set(data.filter(pl.col("logit_low").is_null())["low"])
    apart = min(28, width / 5)  # the pixels of each such bin and its gap
    inner = width - apart * len(exact)
    pixel = (high - low) / inner
    start, end = low - apart * pixel * (0 in exact), high + apart * pixel * (1 in exact)
    ticks = logit_ticks(low, high, inner)
    middles = {0.0: start + 6 * pixel, 1.0: end - 6 * pixel}
    for score in exact:
        clear = {at: text for at, text in ticks.items() if abs(at - middles[score]) / pixel > room(text) / 2 + 8}
        ticks = clear | {middles[score]: f"{score:g}"}
    middle = pl.when(pl.col("low") == 0).then(middles[0]).otherwise(middles[1])
    data = data.with_columns(
        drawn_low=pl.col("logit_low").fill_null(middle - 3 * pixel),
        drawn_high=pl.col("logit_high").fill_null(middle + 3 * pixel),
    )
    axis = style.axis("Propensity score (logit scale)", width, **style.ticks(ticks))
    return data, {"type": "quantitative", "axis": axis, "scale": alt.Scale(domain=[start, end], nice=False, zero=False)}


def numbers(found: Distribution, *, width: int | None = None) -> style.Chart:
    """Histograms of a column of numbers or dates."""
    facts = found.design
    width = width or _WIDTH
    data = in_panels(labelled(facts, found.table), "subgroup", "estimand")
    kind, name = reading(found.dtype), column_name(facts, found.column)
    if kind in _MILLISECONDS:
        data = data.with_columns(pl.col("low", "high") * _MILLISECONDS[kind])
        zoned = getattr(found.dtype, "time_zone", None) is not None
        axis = style.axis(f"{name} (UTC)" if zoned else name, width)
        x: dict[str, Any] = {"type": "temporal", "axis": axis, "scale": alt.Scale(type="utc")}
    else:
        axis = style.axis(name if kind == "number" else f"{name} (seconds)", width)
        x = {"type": "quantitative", "axis": axis, "scale": alt.Scale(zero=False, nice=False, padding=4)}
    notes = baseline_notes(facts, data)
    if found.absent:
        notes += [f"Not drawn: {count(found.absent, 'participant')} with no value."]
    return histograms(facts, data, x, Heights.of_shares, width=width, notes=notes)


def levels(found: Distribution, most: int, *, width: int | None = None) -> style.Chart:
    """A bar chart of at `most` so many levels of a column, with the rarest pooled."""
    facts = found.design
    width = width or 240
    data = in_panels(labelled(facts, found.table), "subgroup", "estimand")
    data = data.with_columns(level_label=spelled(found.table["level"], partial(Words.of(facts).level, found.column)))
    notes = baseline_notes(facts, data)
    if data["level"].n_unique() > most:
        data = _pooled(data, most)
        notes += ["The rarest levels are pooled."]
    is_pooled = ~pl.col("level").is_in(labelled(facts, found.table)["level"].to_list())
    rows = style.Rows(distinct(data.sort(is_pooled, maintain_order=True)["level_label"]))
    data = data.with_columns(rows.wrap("level_label"))
    groups, columns = group_names(facts), style.across(data)
    axis = style.axis(f"{column_name(facts, found.column)}\nShare of group", width, format="~%")
    bars = alt.Chart().mark_bar()
    bars = bars.encode(
        x=alt.X("share:Q", axis=axis, stack=None), y=rows.channel("level_label"),
        yOffset=alt.YOffset("group_label:N", scale=alt.Scale(domain=groups)), **style.group_key(facts, columns * width),
        tooltip=["level:N", "group:N", alt.Tooltip("share:Q", format=".1%")],
    )  # fmt: skip
    layers = [bars, style.no_result("share")]
    height = data["level"].n_unique() * (max(9 * len(groups), rows.least_step) + 8)
    return style.panels(layers, data, width=width, height=height, columns=columns, notes=notes, margin=rows.margin)


def _pooled(data: pl.DataFrame, most: int) -> pl.DataFrame:
    sizes = data.group_by("level", maintain_order=True).agg(pl.sum("share").round(9))
    kept = pl.col("level").is_in(set(sizes.sort("share", descending=True, maintain_order=True)["level"].head(most - 1)))
    rest = count(sizes.height - most + 1, "other level")
    cells = data.group_by(
        "subgroup", "estimand", "group", "panel", "group_label", "panel_label",
        level=pl.when(kept).then("level").otherwise(pl.lit(f"<{rest}>")),
        level_label=pl.when(kept).then("level_label").otherwise(pl.lit(f"({rest})")), maintain_order=True,
    )  # fmt: skip
    return cells.agg(pl.when(pl.col("share").count() > 0).then(pl.sum("share")))


def weights(result: Result, *, width: int | None = None) -> style.Chart:
    """Histograms of the rows' weights."""
    facts, table = result.design, result.table
    width = width or _WIDTH
    data = in_panels(labelled(facts, table), "subgroup", "estimand")
    axis = style.axis("Weight ÷ mean weight of the group", width)
    x: dict[str, Any] = {"type": "quantitative", "axis": axis, "scale": alt.Scale(nice=False)}
    return histograms(facts, data, x, Heights.of_counts, width=width, free=["x"])
