"""The Love plot and the ASB box plots, from the balance table."""

from functools import partial

import altair as alt
import polars as pl

from polars_psw._base.messages import count
from polars_psw._present.charts import style
from polars_psw._present.charts.chart_text import baseline_notes, labelled, spelled
from polars_psw._present.charts.palette import INK
from polars_psw._present.labels import contrast, distinct, joined, label
from polars_psw._present.words import Words
from polars_psw._run.facts import DesignFacts
from polars_psw._run.result import Result


def _measured(facts: DesignFacts, balance: pl.DataFrame, name: str) -> tuple[pl.DataFrame, float, list[str]]:
    """The balance table with absolute values as `size`; the x at which to draw infinities; and the footnotes."""
    data = labelled(facts, balance).select(
        "subgroup", joined("subgroup", contrast(facts)).alias("panel"), "estimand", "term", "group", name,
        size=pl.col(name).abs(), infinite=pl.col(name).is_infinite().fill_null(False),
        panel_label=joined("subgroup_label", "contrast_label"), estimand_label="estimand_label",
    )  # fmt: skip
    largest = data.select(pl.col("size").filter(~pl.col("infinite")).max()).item()
    undefined = data.filter(pl.col("size").is_null() & pl.col("size").is_not_null().any().over("panel"))
    notes = baseline_notes(facts, data)
    if data["infinite"].any():
        notes += ["∞: the groups differ in a term that is constant within each."]
    if undefined.height:
        notes += [f"Not drawn: {count(undefined['term'].n_unique(), 'term')} with too few participants for a variance."]
    return data, 1.15 * max(largest or 0.0, 0.25), notes


def _earliest_first(data: pl.DataFrame) -> pl.DataFrame:
    """The data with the "unmatched" rows first, so that they precede the unweighted ones of the matched sample."""
    return data.sort(pl.col("estimand") != "unmatched", maintain_order=True)


def _at_edge(name: str, edge: float) -> list[pl.Expr]:
    """Expressions that move an infinite `size` to `edge`, and make the measure null there.

    JSON has no infinity.
    """
    return [pl.when("infinite").then(edge).otherwise("size").alias("size"), pl.when(~pl.col("infinite")).then(name)]


def _x(field: str, title: str, data: pl.DataFrame, edge: float, width: int) -> alt.X:
    scale = alt.Scale(domain=[-0.03 * edge, (1.03 if data["infinite"].any() else 0.91) * edge], nice=False)
    return alt.X(field, type="quantitative", axis=style.axis(title, width), scale=scale)


def _across(facts: DesignFacts, data: pl.DataFrame) -> int:
    """The number of panels in a row: one for each compared group, so that each subgroup has a row of its own."""
    compared = len(facts.groups) - 1
    return min(compared if 2 <= compared <= 4 else 3, data["panel"].n_unique())


def _width(data: pl.DataFrame) -> int:
    panels = data["panel"].n_unique()
    return 420 if panels == 1 else 240 if panels == 2 else 180


def _stand_ins(facts: DesignFacts, balance: pl.DataFrame) -> dict[str, str]:
    """For each variable with two levels, a map from the level that is not drawn to the one that stands for both.

    Their differences are of the same size. The later level stands for both, unless only the earlier has a label.
    """
    columns = dict.fromkeys([*facts.scores.covariates, *facts.rebalanced_on])
    products = [f":{start}" for start in [*columns, "spline("]]
    own = balance[:, len(facts.by) :].with_columns(subgroup=labelled(facts, balance)["subgroup"])
    terms = distinct(own["term"])
    found: dict[str, str] = {}
    for column in columns:
        levels = [term for term in terms if term.startswith(f"{column}=")]
        levels = [term for term in levels if not any(sign in term[len(column) :] for sign in products)]
        if len(levels) != 2:
            continue
        cells = own.filter(pl.col("term").is_in(levels)).drop_nulls("mean").group_by("subgroup", "estimand", "group")
        if ((cells.agg(pl.sum("mean"))["mean"] - 1).abs() < 1e-6).all():
            first, second = levels
            found |= {second: first} if first in facts.labels and second not in facts.labels else {first: second}
    return found


def love(result: Result, top: int | None, *, width: int | None = None) -> style.Chart:
    """A Love plot of each term's absolute standardised difference by weighting; of the `top` worst terms, if given.

    The two levels of a variable share a row. Both stay in the data, unless `top` leaves terms out.
    """
    facts, balance = result.design, result.table
    data, edge, notes = _measured(facts, balance, "smd")
    width = width or _width(data)
    stand_ins = _stand_ins(facts, balance)
    word = Words.of(facts).term
    data = data.with_columns(
        term_label=spelled(balance["term"], word), drawn_row=spelled(balance["term"].replace(stand_ins), word)
    )
    shares_a_row = pl.len().over("panel", "estimand", "drawn_row") > 1
    data = data.with_columns(drawn_point=~(pl.col("term").is_in(list(map(label, stand_ins))) & shares_a_row))

    size = pl.col("size").round(9)  # so that rounding does not order terms that are equal
    terms = data.group_by("drawn_row", maintain_order=True).agg(
        worst=size.max(), before=size.filter(estimand=_earliest_first(data)["estimand"][0]).max()
    )
    if top is not None and terms.height > top:
        notes += [f"The {count(top, 'term')} with the largest difference, of {terms.height:,}."]
        terms = terms.sort("worst", descending=True, nulls_last=True, maintain_order=True).head(top)
        data = data.filter("drawn_point", pl.col("drawn_row").is_in(terms["drawn_row"].to_list()))
    rows = style.Rows(
        terms.sort("before", descending=True, nulls_last=True, maintain_order=True)["drawn_row"].to_list()
    )
    data = data.with_columns(*_at_edge("smd", edge), rows.wrap("drawn_row"))

    x = _x("size", "Absolute standardised mean difference", data, edge, width)
    base = alt.Chart().transform_filter("datum.drawn_point").encode(x=x, y=rows.channel("drawn_row", grid=True))
    columns = _across(facts, data)
    points = base.mark_point(filled=True, size=48, opacity=0.9).encode(
        **style.estimand_key(_earliest_first(data), columns * width),
        tooltip=["term:N", "estimand:N", alt.Tooltip("smd:Q", format=".3f")],
    )
    beyond = base.transform_filter("datum.infinite").mark_text(text="∞", dx=-13, fontSize=15, color=INK)
    layers = [style.guide(x=alt.datum(0.1)), points, beyond, style.no_result("size")]
    step = alt.Step(rows.least_step + (0 if terms.height > 40 else 5))
    notes += ["The dashed line is at 0.1."]
    return style.panels(layers, data, width=width, height=step, columns=columns, notes=notes, margin=rows.margin)


def boxes(result: Result, *, width: int | None = None) -> style.Chart:
    """A box plot of the terms' absolute standardised bias for each weighting."""
    facts, balance = result.design, result.table
    data, edge, notes = _measured(facts, balance, "asb")
    width = width or _width(data)
    cell = ["subgroup", "panel", "group", "estimand", "panel_label", "estimand_label"]
    finite = pl.col("size").filter(~pl.col("infinite"))
    q1, median, q3 = (finite.quantile(p, "linear") for p in (0.25, 0.5, 0.75))
    reach = 1.5 * (q3 - q1) + 1e-7  # exact balance leaves rounding, and none of it is an outlier
    summary = data.group_by(cell, maintain_order=True).agg(
        low=finite.filter(finite >= q1 - reach).min(), q1=q1, median=median, q3=q3,
        high=finite.filter(finite <= q3 + reach).max(), n_infinite=pl.col("infinite").sum(),
    )  # fmt: skip
    outliers = data.join(summary.select(*cell, "low", "high"), on=cell, maintain_order="left")
    outliers = outliers.filter(pl.col("infinite") | ~pl.col("size").is_between("low", "high")).drop("low", "high")
    summary = summary.with_columns(size=pl.col("median"), edge=pl.lit(edge))
    data = style.with_looks(pl.concat([summary, outliers.with_columns(_at_edge("asb", edge))], how="diagonal"))

    rows = style.Rows(distinct(_earliest_first(data)["estimand_label"]))
    data = data.with_columns(rows.wrap("estimand_label"))
    base = alt.Chart().encode(y=rows.channel("estimand_label"))
    box = base.transform_filter("isValid(datum.median)").encode(**style.own_look())
    x = partial(_x, title="Absolute standardised bias (ASB)", data=data, edge=edge, width=width)
    layers = [
        box.mark_rule().encode(x=x("low"), x2="q1:Q"),
        box.mark_rule().encode(x=x("q3"), x2="high:Q"),
        box.mark_bar(size=16, opacity=0.45).encode(x=x("q1"), x2="q3:Q", tooltip=["q1:Q", "median:Q", "q3:Q"]),
        box.mark_tick(size=20, thickness=2.5, opacity=1).encode(x=x("median")),
        base.transform_filter("isValid(datum.term)")
        .mark_point(size=30, filled=True, opacity=0.8)
        .encode(x=x("size"), **style.own_look(shape=True), tooltip=["term:N", alt.Tooltip("asb:Q", format=".2f")]),
        base.transform_filter("datum.n_infinite > 0")
        .transform_calculate(text="datum.n_infinite + ' at ∞'")
        .mark_text(align="right", dx=3, dy=-10, color=INK)
        .encode(x=x("edge"), text="text:N"),
        style.no_result("size"),
    ]
    notes += ["Boxes: quartiles over the terms. Whiskers: within 1.5 interquartile ranges."]
    step, columns = alt.Step(rows.least_step + 21), _across(facts, data)
    return style.panels(layers, data, width=width, height=step, columns=columns, notes=notes, margin=rows.margin)
