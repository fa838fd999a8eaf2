"""What a reader sees, and where: the marks of each chart after Vega has laid it out."""

from datetime import timedelta
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
import vl_convert
from helpers import COARSE_TIMES, ROW, THREE, X, fails, same, warns
from scipy.special import logit
from scipy.stats import norm

import polars_psw as psw
from polars_psw._present.charts.palette import GROUP_COLOURS, looks
from polars_psw._present.charts.svg import svg

LABELS = {"z": "Drug", "z=0": "Placebo", "z=1": "Aspirin", "yes": "Stroke", "half": "Side", "half=x": "Left"}


def marks(chart, kind, role=None):
    """The items of one kind of mark, with `x` and `y` counted from the whole chart's origin."""

    def walk(mark, x, y):
        for item in mark["items"]:
            at = {"x": x + (item.get("x") or 0), "y": y + (item.get("y") or 0)}
            if mark["marktype"] == kind and role in (None, mark["role"]):
                yield item | at
            for inner in item.get("items", []):
                yield from walk(inner, *at.values())

    return list(walk(vl_convert.vegalite_to_scenegraph(chart.to_dict(), allowed_base_urls=[])["scenegraph"], 0, 0))


def words(item):
    text = item["text"] if isinstance(item["text"], str) else " ".join(item["text"])
    return " ".join(text.replace("\N{ZERO WIDTH SPACE}", "").split())


def shown(chart, role=None):
    return [words(item) for item in marks(chart, "text", role)]


def lines(chart):
    """The text that is placed in and around the panels, line by line from the top, and each line from the left."""
    found = {}
    for item in sorted(marks(chart, "text", "mark"), key=lambda item: (round(item["y"]), item["x"])):
        found.setdefault(round(item["y"]), []).append(item)
    return list(found.values())


def cells(chart):
    return [list(map(words, line)) for line in lines(chart)]


@pytest.fixture(scope="module")
def design(toy):
    return psw.Design(toy, "z", [*X, "half"], labels=LABELS)


@pytest.mark.parametrize(("name", "options"), [("survival", {}), ("incidence", {"cause": 2})])
def test_numbers_at_risk_stand_below_their_ticks(design, name, options):
    columns, times = ("time", "status" if options else "event"), [0, 5, 12, 20]
    chart = getattr(design.plot, name)(*columns, times=times, horizon=20, **options)
    table = design.at_risk(*columns, times=times, **options)
    ticks = {words(item): item["x"] for item in marks(chart, "text", "axis-label") if "%" not in words(item)}
    assert list(ticks) == list(map(str, times))
    heading, *groups = lines(chart)
    assert words(*heading) == "Number at risk"
    for group, (first, *numbers) in enumerate(groups):
        assert words(first) == LABELS[f"z={group}"]
        assert [int(words(number)) for number in numbers] == table.filter(group=group)["n_at_risk"].to_list()
        assert [number["x"] for number in numbers] == pytest.approx(list(ticks.values()), abs=1)


def test_each_panel_has_its_own_numbers_at_risk(toy):
    stack = pl.concat(toy.with_columns(m=m, a=pl.col("a") + m * pl.col("y") / 5) for m in range(2))
    design = psw.Design(stack, "k", X, groups=THREE, by="half", imputation="m", trim=0.1)
    drawn = cells(design.plot.survival("time", "event", times=[10]))[1:]
    table = design.at_risk("time", "event", times=[10])
    assert drawn == [[text for n in table.filter(group=k)["n_at_risk"] for text in (k, str(n))] for k in THREE]


def test_times_that_are_too_close_take_turns_on_two_lines(design):
    chart = design.plot.survival("time", "event", times=[0, 0.5, 30])
    numbers = [item for item in marks(chart, "text", "mark") if words(item).isdigit()]
    assert len(numbers) == 6
    assert all(abs(p["x"] - q["x"]) > 22 or abs(p["y"] - q["y"]) >= 13 for p, q in combinations(numbers, 2))


def test_incidence_holds_its_table_up_to_the_horizon_on_an_axis_that_fits(toy):
    design = psw.Design(toy.with_columns(wait=pl.duration(days="time")), "z", X)
    chart = design.plot.incidence("wait", "status", cause=2, horizon=timedelta(days=2.5))
    table = design.incidence("wait", "status", cause=2, times=[0, 1, 2, 2.5])
    same(chart.data.select("time", "estimate", "conf_high"), table.select("time", "estimate", "conf_high"))
    texts = shown(chart)
    top = max(float(text[:-1]) / 100 for text in texts if text.endswith("%"))
    assert table["conf_high"].max() <= top < 1.5 * table["conf_high"].max()
    assert {"wait (days)", "2.5", "status = 2 Cumulative incidence"} <= set(texts)


def test_with_late_entry_the_axis_begins_near_the_first(toy):
    design = psw.Design(toy.with_columns(start=pl.lit(50.0), end=50 + pl.col("time")), "z", X)
    chart = design.plot.survival("end", "event", entry="start", horizon=70)
    assert [text for text in shown(chart, "axis-label") if "%" not in text] == ["50", "55", "60", "65", "70"]


def test_the_forest_of_subgroups_is_a_table(design):
    split = design.subgroups("half")
    chart, table = split.plot.effects("yes", scale="ratio"), split.wate("yes", scale="ratio")
    numbers = [
        [str(n), f"{e:.2f} ({low:.2f} to {high:.2f})"]
        for n, e, low, high in table.select("n", "estimate", "conf_low", "conf_high").rows()
    ]
    drawn = lines(chart)
    body = drawn[-5:-1]
    assert [list(map(words, line)) for line in body] == [
        ["All participants", *numbers[0]],
        ["Side", f"{table['p_interaction'][1]:.3f}"],
        ["Left", *numbers[1]],
        ["y", *numbers[2]],
    ]
    assert body[2][0]["x"] > body[1][0]["x"]
    headers = {words(item): item["x"] for line in drawn[:-5] for item in line}
    under = [body[0][0], body[0][1], body[0][2], body[1][1]]
    names = ["Subgroup", "Participants", "Risk ratio (95% CI)", "P for interaction"]
    assert [headers[name] for name in names] == [item["x"] for item in under]
    points = [point["y"] for point in marks(chart, "symbol", "mark")]
    assert points == pytest.approx([body[row][0]["y"] for row in (0, 2, 3)])
    assert words(*drawn[-1]) == "Risk ratio (log scale) Drug: Aspirin vs Placebo"


def test_each_outcome_has_its_own_measure(design):
    titles = [text for text in shown(design.plot.effects(["y", "yes"])) if text.endswith("(95% CI)")]
    assert titles == ["Difference in means (95% CI)", "Risk difference (95% CI)"]


@pytest.mark.quick_every(3)
@COARSE_TIMES
@pytest.mark.parametrize(
    ("method", "event", "options", "measure"),
    [
        ("hazard_ratio", "status", {"cause": 2, "ties": "efron"}, "Hazard ratio"),
        ("risk", "status", {"cause": 1, "times": [5, 10], "scale": "ratio"}, "Risk ratio"),
        ("rmst", "event", {"horizon": 10}, "Difference in restricted means"),
    ],
)
def test_forests_of_a_time_to_an_event(design, method, event, options, measure):
    columns = ["estimate", "conf_low", "conf_high", "n"]
    for asked in (design, design.subgroups("half")):
        chart = asked.plot.effects("time", event=event, **options)
        same(chart.data.select(columns), getattr(asked, method)("time", event, **options).select(columns))
    assert f"{measure} (95% CI)" in shown(chart)
    assert len({point["y"] for point in marks(chart, "symbol", "mark")}) == chart.data.height


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {name: 1}) for name in ("cause", "censored", "entry", "ties", "times", "horizon")),
        ("augment", {"event": "event", "augment": True}),
        ("dropout", {"event": "event", "dropout": True}),
        ("scale", {"event": "event", "scale": "difference"}),
        ("ties", {"event": "event", "times": 5, "ties": "efron"}),
        ("times", {"event": "event", "horizon": 5, "times": 5}),
        ("cause", {"event": "status", "horizon": 5, "cause": 1}),
    ],
)
def test_an_option_that_does_not_apply_is_refused(design, name, options):
    with fails("bad_argument", f"^{name} does not apply"):
        design.plot.effects("time", **options)


def test_sensitivity_draws_its_table_and_the_line_of_no_effect(design):
    chart, columns = design.plot.sensitivity("yes", gamma=[1, 3]), ["gamma", "low", "high", "conf_low", "conf_high"]
    table = design.sensitivity("yes", gamma=[1, 3])
    same(chart.data.select(columns), table.select(columns))
    heights = [point["y"] for point in marks(chart, "symbol", "mark")]
    (line,) = (rule for rule in marks(chart, "rule", "mark") if rule.get("strokeDash"))
    low, high = table.select("low", "high").row(1)
    assert (max(heights) - line["y"]) / (max(heights) - min(heights)) == pytest.approx(-low / (high - low))


def test_two_levels_share_a_row_of_the_love_plot(design):
    chart = design.plot.balance()
    rows = [text for text in shown(chart, "axis-label") if text[0].isalpha()]
    assert sorted(rows) == ["Side: Left", "a", "b", "g: north", "g: south", "g: west"]
    assert len(marks(chart, "symbol", "mark")) == 2 * len(rows)
    assert {"half=x", "half=y"} <= set(chart.data["term"])
    assert design.plot.balance(top=5).data["term"].n_unique() == 5


def test_products_with_two_levels_keep_their_rows(toy):
    data = psw.Design(toy, "z", psw.interact("half", "a")).plot.balance().data
    assert data["term_label"].n_unique() == data["term"].n_unique() == data["drawn_row"].n_unique() + 1


def test_the_love_plot_of_a_tudor_design_shows_what_matching_removed(toy):
    matched = psw.tudor(toy, "z", X)
    chart = matched.plot.balance()
    before = psw.Design(toy, "z", X).balance().filter(estimand="unweighted")
    same(chart.data.filter(estimand="unmatched")[["term", "smd"]], before[["term", "smd"]])
    assert shown(chart, "legend-label") == ["Before matching", "After matching", "Overlap weights"]
    assert "Before matching" in shown(matched.plot.asb(["unmatched", "ato"]))


def test_names_with_one_label_do_not_merge(toy):
    labels = dict.fromkeys(["a", "b", "z=0", "z=1", "ato", "ate", "half=x", "half=y"], "Same")
    plot = psw.Design(toy, "z", ["a", "b"], by="half", labels=labels).plot
    assert {"Same (a)", "Same (b)", "Same (ato)", "half = Same (y)"} <= set(shown(plot.balance(["ato", "ate"])))
    curves = marks(plot.survival("time", "event", ["ato", "ate"]), "line", "mark")
    assert {point["stroke"] for point in curves} == set(GROUP_COLOURS[:2])
    assert len({point["y"] for point in marks(plot.effects("y", ["ato", "ate"]), "symbol", "mark")}) == 4


def test_logit_bins_are_even_and_agree_with_numpy(design):
    chart = design.plot.scores(scale="logit", bins=12)
    bins = chart.data.filter(estimand="unweighted", group="1")
    edges = np.array([*bins["low"], bins["high"][-1]])
    assert np.ptp(np.diff(logit(edges))) < 1e-9
    scores = design.propensity().filter(z=1)["propensity"]
    assert bins["share"].to_numpy() == pytest.approx(np.histogram(scores, edges)[0] / len(scores))
    ticks = [item for item in marks(chart, "text", "axis-label") if "%" not in words(item)]
    ticks = ticks[: len(ticks) // 2]
    assert np.corrcoef([logit(float(words(tick))) for tick in ticks], [tick["x"] for tick in ticks])[0, 1] > 0.9999


def test_scores_of_0_and_1_stand_apart_on_the_logit_scale(toy):
    frame = toy.with_columns(sure=(ROW < 40) & (pl.col("z") == 1), never=(ROW < 40) & (pl.col("z") == 0))
    with warns("separation"):
        chart = psw.Design(frame, "z", ["a", "sure", "never"]).plot.scores(scale="logit")
    exact = chart.data.filter(pl.col("low") == pl.col("high"), pl.col("share") > 0)
    assert exact.select("estimand", "group", "low").rows() == [("unweighted", "0", 0), ("unweighted", "1", 1)]
    shares = [frame.filter(z=z)[flag].mean() for z, flag in enumerate(["never", "sure"])]
    assert exact["share"].to_list() == pytest.approx(shares)
    assert any("exactly 0 or 1" in text for text in shown(chart))


@pytest.mark.parametrize(("name", "arguments"), [("scores", []), ("distribution", ["a"]), ("weights", [])])
def test_the_bars_of_three_groups_never_lie_over_each_other(toy, name, arguments):
    chart = getattr(psw.Design(toy, "k", X, groups=THREE).plot, name)(*arguments, bins=5)
    bars = [bar for bar in marks(chart, "rect", "mark") if bar["height"] > 0]
    assert {bar["fill"] for bar in bars} == set(GROUP_COLOURS[:3])
    for upper, lower in combinations(sorted(bars, key=lambda bar: bar["y"]), 2):
        assert upper["fill"] == lower["fill"] or upper["y"] + upper["height"] <= lower["y"]


def test_an_estimand_looks_the_same_in_every_chart(design):
    def drawn(chart):
        return {(point["fill"], point["shape"]) for point in marks(chart, "symbol", "mark")}

    for estimand in ("ate", psw.trimmed(0.1)):
        (look,) = drawn(design.plot.effects("y", estimand))
        assert look in drawn(design.plot.balance("att") | design.plot.balance(["ato", estimand]))
        assert drawn(design.plot.sensitivity("y", estimand, gamma=1)) == {look}
        theory = psw.theory.plot(norm(1), norm(), estimand=estimand)
        assert look[0] in {point["stroke"] for point in marks(theory, "line", "mark")}


def test_no_estimand_has_the_look_of_another_or_the_colour_of_a_group():
    names = ["unmatched", "unweighted", "ato", "ate", "att", "atc", "atm", "aten", "population"]
    found = looks([*names, *(f"mine {i}" for i in range(40))])
    assert len(set(found.values())) == len(found)
    assert not {look.colour for look in found.values()} & set(GROUP_COLOURS)


def test_the_svg_for_a_page_holds_each_line_to_its_width(toy):
    name = "<b>Wide & long</b> " * 4
    chart = psw.Design(toy, "z", X, labels={"a": name.strip(), "b": "iiii", "g": "WWWW"}).plot.balance()
    texts = ElementTree.fromstring(svg(chart)).findall(".//{*}text")
    assert not any(len(text) for text in texts)
    parts = [text for text in texts if "Wide" in text.text or "long" in text.text]
    assert " ".join(part.text for part in parts) == name.strip()
    assert [float(part.get("y")) for part in parts] == [0, 13]
    widths = {text.text: float(text.get("textLength")) for text in texts}
    assert 5 < widths["iiii"] < 15 < 60 < widths["WWWW: west"] < 90
