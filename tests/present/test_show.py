"""Tables on a screen: what comes first, their digits and their words, and frames that the user has changed."""

import math
import re

import polars as pl
import pytest
from helpers import COARSE_TIMES, ROW, THREE, X
from rich.cells import cell_len

import polars_psw as psw

LONG = {
    "a": "基線の面接時における年齢、満年齢で数えたもの、および長い説明の続きがここに入ります",
    "y": "Total medical spending in the calendar year, in dollars, from all sources of payment",
    "g": "x" * 100,
    "group=mid": "A rather low dose of the experimental drug",
}
TABLES = {
    "wate": lambda d: d.wate(["y", "yes"], ["ato", "ate"], compare="all"),
    "risk": lambda d: d.risk("time", "event", times=[4, 8], scale=["difference", "ratio"]),
    "rmst": lambda d: d.rmst("time", "event", horizon=8),
    "hazard_ratio": lambda d: d.hazard_ratio("time", "event"),
    "means": lambda d: d.means("y"),
    "regress": lambda d: d.regress("y", modifiers="a"),
    "balance": lambda d: d.balance(ks=True),
    "summary": lambda d: d.summary(),
    "calibration": lambda d: d.calibration(2),
    "survival": lambda d: d.survival("time", "event", times=[0, 5]),
    "at_risk": lambda d: d.at_risk("time", "event", times=[0, 5]),
    "subgroups": lambda d: d.subgroups("g", refit=False).wate("y", se="sandwich"),
    "table_one": lambda d: d.table_one(["ato", "ate"], median="b"),
    "coefficients": lambda d: d.fit().coefficients,
    "weights": lambda d: d.weights(),
}


@pytest.fixture(scope="module")
def design(toy):
    return toy.psw.design("z", X)


def shown(table, **options):
    return str(table.psw.show(**options))


def line(text, start):
    """The cells of the first line that begins so."""
    return re.split(r"\s{2,}", next(line.strip() for line in text.splitlines() if line.strip().startswith(start)))


def effect(estimate, error, **others):
    margin = 1.959963984540054 * error
    limits = {"conf_low": estimate - margin, "conf_high": estimate + margin}
    return pl.DataFrame({"estimate": estimate, "std_error": error, **limits, **others})


@pytest.mark.quick_every(3)
@COARSE_TIMES
@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize("name", TABLES)
def test_any_table_fits_the_screen_whatever_was_done_to_it(name, toy):
    table = TABLES[name](toy.psw.design("k", X, groups=THREE, by="half"))
    part = table.head(12)
    floats = pl.col(pl.Float64)
    changed = [table, part.reverse(), part.sample(fraction=1, shuffle=True, seed=0), part.head(1), part.clear()]
    changed += [
        part.with_columns(pl.when(ROW % 2 == 0).then(floats).otherwise(odd).name.keep()) for odd in (None, math.inf)
    ]
    changed += [part.drop(column) for column in table.columns] + [part.select(column) for column in table.columns]
    for frame in changed:
        text = shown(frame, labels=LONG)
        assert max(map(cell_len, text.splitlines())) <= 80
        assert not re.search(r"\de[-−]\d|−0\.0+\b|\b(nan|inf|None)\b", text), text


def test_the_estimate_comes_first_and_what_is_constant_goes_above(design):
    table = design.wate("y", ["ato", "att"])
    text = shown(table.lazy())
    first = table.row(0, named=True)
    assert line(text, "Overlap weights")[1] == "{estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**first)
    assert line(text, "Overlap weights")[2] == "<0.001"
    assert "Outcome: y." in text
    assert "Participants: 400." in text
    assert "Excluded" not in text


def test_the_other_tables_of_two_groups(design, toy):
    assert "Bounds on the estimate" in shown(design.sensitivity("y"))
    tipping = design.tipping_point("yes").row(0, named=True)
    assert f"{tipping['gamma']:.2f}" in shown(design.tipping_point("yes")).split()
    assert line(shown(design.fit().drift(toy)), "Propensity score")[1] == "0.000"
    assert line(shown(design.wate_by_score("y", bins=2, se="sandwich")), "2")[3] == "200"  # not in the caption
    assert line(shown(toy.psw.tudor("z", X, caliper=None).matching()), "1")[1] == str(toy["z"].sum())


@pytest.mark.parametrize(
    ("estimate", "error", "digits", "expected"),
    [
        (-0.06543, 0.0133, None, "−0.065 (−0.091 to −0.039)"),
        (1234.5, 65.0, None, "1,234 (1,107 to 1,362)"),
        (3.1e-5, 1e-5, None, "0.000031 (0.000011 to 0.000051)"),
        (3.1e-9, 1e-9, None, "3.1×10⁻⁹ (1.1×10⁻⁹ to 5.1×10⁻⁹)"),
        (0.0004, 0.1, None, "0.00 (−0.20 to 0.20)"),
        (-4e-17, 0.1, None, "0.00 (−0.20 to 0.20)"),
        (-4e-17, 1e-17, None, "0.000 (0.000 to 0.000)"),
        (-0.0004, 0.1, 1, "0.0 (−0.2 to 0.2)"),
        (3.1e-9, 1e-9, 10, "0.0000000031 (0.0000000011 to 0.0000000051)"),
    ],
)
def test_digits(estimate, error, digits, expected):
    assert expected in shown(effect(estimate, error), digits=digits)


def test_each_outcome_has_its_own_digits():
    rows = [(1234.5, 65.0, "cost"), (1.0, 0.01, "share")]
    text = shown(pl.concat(effect(estimate, error, outcome=name) for estimate, error, name in rows))
    assert (line(text, "cost")[1][:6], line(text, "share")[1][:6]) == ("1,234 ", "1.000 ")


def test_exact_balance_reads_as_zero(design):
    assert line(shown(design.balance().filter(estimand="ato")), "a ")[1] == "0.000"


@pytest.mark.parametrize(
    ("ask", "expected"),
    [
        (lambda d: d.wate("y", level=0.9), "(90% CI)"),
        (lambda d: d.wate("y", se="corrected"), "(95% CI)"),
        (lambda d: d.wate("yes", scale="odds_ratio", level=0.975), "(97.5% CI)"),
        (lambda d: d.survival("time", "event", times=[0, 5], level=0.8), "(80% CI)"),
        (lambda d: d.incidence("time", "event", times=5), "(95% CI)"),
        (lambda d: d.wate("y").drop("std_error"), "(CI)"),
        (lambda d: d.wate("y", se=psw.Bootstrap(40)), "(CI)"),
        (lambda d: pl.concat([d.wate("y"), d.wate("y", level=0.9)]), "(CI)"),
    ],
)
def test_a_level_is_named_only_if_the_numbers_prove_it(ask, expected, design):
    assert expected in shown(ask(design))


def test_only_a_table_of_risks_speaks_of_them(design):
    assert "Risk ratio" in shown(design.risk("time", "event", times=5, scale="ratio"))
    assert "Ratio of means" in shown(design.wate("yes", scale="ratio"))
    assert "Risk ratio" in shown(design.wate("yes", scale="ratio"), labels={"ratio": "Risk ratio"})
    assert "Survival (" in shown(design.survival("time", "event", times=5), labels={"estimate": "Survival"})


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"z=1": "Drug", "z=0": "Placebo"}, "z: Drug vs Placebo"),
        ({"z=1": "Drug", "z=0": "Placebo", "y=1": "Dead", "y=0": "Alive"}, "z: Drug vs Placebo"),
        ({"group=1": "Drug", "sex=1": "Women", "sex=0": "Men"}, "Comparison: Drug vs 0"),
        ({"z=1": "Drug", "z=0": "Placebo", "sex=1": "Women", "sex=0": "Men"}, "Comparison: 1 vs 0"),
        ({"z=1": "Drug", "sex=1": "Women", "sex=0": "Men"}, "Comparison: 1 vs 0"),
        ({"sex=1": "Women"}, "Comparison: 1 vs 0"),
        ({"school=0": "None", "school=1": "Some", "school=2": "All"}, "Comparison: 1 vs 0"),
    ],
)
def test_labels_name_the_groups_only_where_that_is_clear(labels, expected, design):
    assert expected in shown(design.wate("y"), labels=labels)


def test_a_label_for_a_like_level_of_another_column_names_no_group(toy):
    table = toy.psw.wate("k", X, "y", groups=THREE)
    assert "high vs low" in shown(table, labels={"income=high": "Rich"})
    assert "HIGH vs LOW" in shown(table, labels={f"k={name}": name.upper() for name in THREE})


def test_rows_keep_their_order_and_added_columns_are_shown(design):
    table = design.balance().with_columns(rank=ROW + 1000).sample(fraction=1, shuffle=True, seed=1)
    assert re.findall(r"\b10\d\d\b", shown(table)) == list(map(str, table["rank"]))


def test_subgroups_stand_under_their_variable_with_one_test(design):
    table = design.subgroups("half").wate("y").select("variable", "subgroup", "estimate", "p_interaction")
    text = shown(table, labels={"half": "Half", "half=x": "First"})
    assert "\nHalf\n  First " in text
    assert [len(line(text, start)) for start in ("All participants", "First", "y")] == [2, 3, 2]


def test_a_failed_subgroup_reads_as_no_result(toy):
    with pytest.warns(psw.PswWarning):
        table = toy.with_columns(pl.col("z") * (pl.col("half") == "x")).psw.wate("z", "a", "y", by="half")
    assert set(line(shown(table), "y ")[1:]) == {"–"}
    assert "no result" in shown(table)


def test_a_large_frame_says_what_is_left_out(design):
    text = shown(pl.concat([design.weights()] * 2500))
    assert "Showing the first 20 of 1,000,000 rows." in text
    assert len(text.splitlines()) < 120
    assert "first 40 of 500 columns" in shown(pl.DataFrame({f"x{i}": [1] for i in range(500)}))


def test_a_caption_holds_only_what_all_rows_share():
    text = shown(pl.DataFrame({"estimand": ["ato"] * 400 + ["ate"], "estimate": 1.0}))
    assert "first 300 of 401 rows" in text
    assert "Weighting: Overlap" not in text


def test_a_terminal_obeys_nothing(design):
    text = shown(design.wate("y"), labels={"y": "[red]:smile:\x1b[2J\u202e\n"})
    assert r"[red]:smile:\x1b[2J\u202e\n" in text


def test_the_object(design):
    table = design.summary().psw.show()
    assert repr(table) == str(table)
    assert "<table>" in table._repr_html_()
    assert [name for name in dir(table) if not name.startswith("_")] == ["save"]


@pytest.mark.parametrize("options", [{"digits": -1}, {"digits": 1.5}, {"digits": 500}, {"labels": ["a"]}])
def test_bad_arguments(options):
    with pytest.raises(psw.DataError, match=next(iter(options))):
        pl.DataFrame().psw.show(**options)


def test_what_came_before_matching_is_shown_first_unless_the_table_was_sorted(toy):
    table = toy.psw.tudor("z", ["a", "b"], by="half").balance(["unmatched", "ato"])
    weightings = re.findall(r"(?:Before|After) matching|Overlap weights", shown(table))
    assert weightings == ["Before matching", "After matching", "Overlap weights"] * 2
    backwards = re.findall(r"(?:Before|After) matching|Overlap weights", shown(table.reverse()))
    assert backwards == ["Overlap weights", "Before matching", "After matching"] * 2


def test_a_ratio_of_means_that_could_be_risks_says_so(toy):
    design = toy.psw.design("z", "a")
    assert "Risk ratio is another name" in shown(design.wate("yes", scale="ratio"))
    assert "Risk ratio" not in shown(design.wate("visits", scale="ratio"))
    assert "Follow-up: time" in shown(design.hazard_ratio("time", "event", ties="efron"))
