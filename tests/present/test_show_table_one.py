"""Table 1, as it is laid out."""

from datetime import date

import polars as pl
import pytest
from helpers import ROW, THREE, X

import polars_psw as psw
from polars_psw._present.tables.arrange import lay_out
from polars_psw._present.words import Words


def lines(table, labels=None, **known):
    """Each line's cells, by its name."""
    return {row.cells[0]: row.cells[1:] for row in lay_out(table, Words(labels=labels or {}), **known).rows}


@pytest.fixture(scope="module")
def table(toy):
    return toy.psw.design("z", [*X, "yes"]).table_one(median="b")


def test_groups_stand_side_by_side_before_and_after(table, toy):
    headings = lay_out(table, Words(labels={"z=0": "Placebo", "z=1": "Drug"})).headings
    assert [(*heading.spans, heading.text) for heading in headings[1:]] == [
        (weighting, name) for weighting in ("Unweighted", "Overlap weights") for name in ("Placebo", "Drug", "SMD")
    ]
    found, treated = lines(table), toy.filter(z=1)
    assert list(found) == ["Participants", "a, mean (SD)", "b, median (IQR)", "g", "north", "south", "west", "yes"]
    assert found["Participants"][:2] == [str(toy.height - treated.height), str(treated.height)]
    assert found["a, mean (SD)"][1] == f"{treated['a'].mean():.2f} ({treated['a'].std():.2f})"
    west = treated["g"] == "west"
    weighted = table.filter(estimand="ato", level="west", group=1)["mean"].item()
    assert found["west"][1::3] == [f"{west.sum()} ({west.mean():.1%})", f"{weighted:.1%}"]
    assert found["west"][5] == "0.000"
    assert " to " in found["b, median (IQR)"][0]  # a dash would be lost beside a minus sign


def test_no_count_contradicts_its_per_cent(toy):
    table = toy.psw.design("z", X, survey=psw.Survey("w")).table_one()
    for part in (table, table.filter(level="west")):
        assert not any("(" in cell for cell in lines(part)["west"])


def test_a_filtered_factor_gives_no_false_total(table):
    found = lines(table.filter(pl.col("level").is_in(["north", "west"])))
    assert found["Participants"] == lines(table)["Participants"]
    assert found["west"] == lines(table)["west"]


def test_gaps(toy):
    gappy = toy.with_columns(pl.when(ROW >= 40).then(pl.col("a", "g", "yes")))
    table = gappy.psw.design("z", ["a", "g", "yes"], missing="indicator").table_one()
    gaps = [str(40 - toy["z"][:40].sum()), str(toy["z"][:40].sum())]
    assert lines(table.filter(variable="a"))["Missing, n"][:2] == gaps
    factor = lines(table.filter(variable="g"))
    assert [cell.split()[0] for cell in factor["Missing"][:2]] == gaps
    assert "Missing, n" not in factor
    assert "(" in lines(table)["yes"][0]


def test_dates_if_the_caller_knows_them(toy):
    days = toy.with_columns(day=date(2020, 1, 1) + pl.duration(days=pl.col("time").cast(int)))
    table = days.psw.design("z", ["day"]).table_one()
    assert lines(table, dates=["day"])["day, mean (SD in days)"][0].startswith("2020-01-")


def test_several_groups_go_on_in_blocks_that_lose_nothing(toy):
    table = toy.psw.design("k", X, groups=THREE).table_one(["ato", "ate"])
    text = str(table.psw.show())
    assert text.count("\nVariable ") == 3
    assert all(f"{smd:z.3f}".replace("-", "−") in text for smd in table["smd"].drop_nulls())
    assert "difference from low." in " ".join(text.split())


def test_matching_is_named(toy):
    text = str(toy.psw.tudor("z", X, caliper=None).table_one(["unmatched", "ato"]).psw.show())
    assert ("Before matching" in text, "After matching" in text, "Unweighted" in text) == (True, True, False)


def test_a_table_that_cannot_be_pivoted_keeps_every_row(table):
    for changed in (pl.concat([table, table]), table.with_columns(mine=1)):
        assert sum(not row.section for row in lay_out(changed, Words()).rows) == changed.height


def test_a_count_never_stands_beside_a_weighted_per_cent():
    weights = [1.2] * 5 + [1.0] * 5 + [1.0] * 10
    frame = pl.DataFrame({"z": [0] * 10 + [1] * 10, "s": list("FFFFFMMMMMFFFMMMMMMM"), "w": weights})
    assert "%)" not in str(frame.psw.design("z", "s", survey=psw.Survey("w")).table_one().psw.show()).split("Categ")[0]


def test_flags_alone_give_the_sizes_of_the_groups(toy):
    assert lines(toy.psw.design("z", "yes").table_one())["Participants"][0] == str(toy.filter(z=0).height)
