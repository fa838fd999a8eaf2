"""The rows of a forest plot, and the words for them and for what they estimate."""

from functools import partial

import polars as pl

from polars_psw._present.charts.chart_text import column_name, in_panels, labelled, told_apart, wrapped
from polars_psw._present.charts.curve_charts import event_name
from polars_psw._present.charts.forest_table import Path
from polars_psw._present.labels import contrast, joined, label, p_value, repeats, with_intervals
from polars_psw._present.words import IN_RESTRICTED_MEANS, Words
from polars_psw._run.facts import DesignFacts, Timing
from polars_psw._run.result import Result

_EVERYONE = "All participants"


def forest_data(facts: DesignFacts, table: pl.DataFrame, timing: Timing | None) -> pl.DataFrame:
    """The table with each row's name as `row`, and its numbers in words as `text` and `test`.

    With subgroups, `subgroup` names the level too, and `within` just the values of `by`. `drawn_level` is false for
    the row of all participants.
    """

    split = "p_interaction" in table.columns
    data = labelled(facts, table.drop("subgroup") if split else table)
    if split:
        pairs = table.select("variable", "subgroup").rows()
        levels = ["All rows" if name is None else f"{label(name)} = {label(level)}" for name, level in pairs]
        data = data.with_columns(
            within="subgroup",
            subgroup=joined("subgroup", pl.lit(pl.Series(levels)), separator=", "),
            drawn_level=table["variable"].is_not_null(),
        )
    data = in_panels(with_intervals(data), "outcome")
    if timing is not None:
        data = data.with_columns(panel_label=pl.lit(event_name(facts, timing)))
    all_pairs = table["reference"].n_unique() > 1
    compared = contrast(facts) if all_pairs else pl.col("group") if len(facts.groups) > 2 else pl.lit("")
    names = data.select(joined("subgroup", compared, "estimand", separator=" · ")).to_series()
    data = data.with_columns(row=pl.Series([wrapped(name, 56) for name in names]))
    data = data.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)))
    if not split:
        return data
    first = pl.struct("panel", "variable", "estimand", "group", "reference", "within").is_first_distinct()
    tests = pl.Series([f"Interaction {p_value(p, named=True)}" for p in data["p_interaction"]])
    return data.with_columns(
        test=pl.when(first, pl.col("p_interaction").is_not_null()).then(tests).otherwise(pl.lit(""))
    )


def row_paths(result: Result, data: pl.DataFrame) -> tuple[list[Path], str, list[str]]:
    """Each row's path of headings and name; the header of their column; and footnotes for what all rows share."""
    facts, table, timing = result.design, result.table, result.call.timing
    split = "p_interaction" in table.columns
    parts = {"Subgroup": data["subgroup_label"].to_list()} if facts.by else {}
    notes = repeats(facts)
    if timing is not None and timing.horizon is not None:
        notes.append(f"Mean times without the event, up to {moment(facts, timing, timing.horizon)}.")
    if timing is not None and timing.cause is not None and result.call.quantity == "hazard_ratio":
        notes.append("Hazards are cause-specific.")
    if result.call.quantity == "risk":
        times = [moment(facts, timing, time) for time in data["time"]]
        if len(set(times)) > 1:
            parts["Time"] = [f"At {time}" for time in times]
        else:
            notes.append(f"Risks are at {times[0]}.")
    if len(facts.groups) > 2:
        parts["Comparison"] = data["contrast_label"].to_list()
        notes.append("Participants are those of all groups together.")
    if data["estimand"].n_unique() > 1 or not (parts or split):
        parts["Weighting"] = data["estimand_label"].to_list()
    else:
        notes.insert(0, f"Weighting: {data['estimand_label'][0]}.")
    paths: list[Path] = list(zip(*parts.values(), strict=True)) or [()] * data.height
    if split:
        return [path + own for path, own in zip(paths, _levels(facts, table), strict=True)], "Subgroup", notes
    return paths, "Subgroup" if facts.by else list(parts)[-1], notes


def _levels(facts: DesignFacts, table: pl.DataFrame) -> list[Path]:
    """Each row's variable and level."""
    words = Words.of(facts)
    variables = told_apart([None, *table["variable"]], lambda name: _EVERYONE if name is None else words.column(name))
    levels = {
        name: told_apart(rows["subgroup"], partial(words.level, name))
        for (name,), rows in table.drop_nulls("variable").group_by("variable")
    }
    return [
        (_EVERYONE,) if name is None else (variables[name], levels[name][level])
        for name, level in table.select("variable", "subgroup").rows()
    ]


def moment(facts: DesignFacts, timing: Timing | None, time: float) -> str:
    """A time as text, such as "30 days", or with its column's label if the unit is not known."""
    if timing is not None and timing.in_days:
        return f"{time:,.10g} day{'' if time == 1 else 's'}"
    return f"{column_name(facts, timing.time) if timing else 'time'} = {time:,.10g}"


def measure_name(result: Result, outcome: str) -> str:
    """The name of an outcome's effect measure, such as "Risk ratio". The table has one scale."""
    scale, call = result.table["scale"][0], result.call
    if call.quantity == "restricted_mean" and scale not in result.design.labels:
        return IN_RESTRICTED_MEANS[scale]
    return label(Words.of(result.design).scale(scale, risks=outcome in call.binary or call.quantity == "risk"))
