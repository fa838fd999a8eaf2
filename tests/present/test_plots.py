import json
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from decimal import Decimal
from xml.etree import ElementTree

import altair as alt
import numpy as np
import polars as pl
import pytest
import vl_convert
from helpers import ROW, THREE, X, fails, same, simulate

import polars_psw as psw

CHARTS = {
    "balance": (),
    "asb": (),
    "scores": (),
    "distribution": ("a",),
    "weights": (),
    "calibration": (),
    "effects": ("y",),
    "survival": ("time", "event"),
    "incidence": ("time", "event"),
    "sensitivity": ("y",),
}
each_chart = pytest.mark.parametrize("name", CHARTS)


def draw(design, name):
    return getattr(design.plot, name)(*CHARTS[name])


def texts(chart):
    """The lines of text in the rendered chart."""
    spec = chart.to_dict()
    json.dumps(spec, allow_nan=False)
    svg = ElementTree.fromstring(vl_convert.vegalite_to_svg(spec, allowed_base_urls=[]))
    return [line for text in svg.findall(".//{*}text") for line in text.itertext()]


@pytest.fixture(scope="module")
def design(toy):
    return psw.Design(toy, "z", X, survey=psw.Survey("w"))


def test_the_love_plot_holds_the_balance_table(design):
    chart, table = design.plot.balance(["ato", "ate"]), design.balance(["ato", "ate"])
    same(chart.data.select("estimand", "term", "smd"), table.select("estimand", "term", "smd"))
    assert chart.data["size"].to_list() == table["smd"].abs().to_list()
    worst_first = table.filter(estimand="unweighted").sort(pl.col("smd").abs(), descending=True)["term"].to_list()
    worst_first = [term.replace("=", ": ") for term in worst_first]
    assert [text for text in texts(chart) if text in worst_first] == worst_first


def test_top_keeps_a_term_that_weighting_makes_worse(toy):
    frame = toy.with_columns(e=pl.when(pl.col("half") == "x").then(0.98).otherwise(0.02), x=pl.col("half") == "x")
    chart = psw.Design(frame, "z", ["a", "b", "x"], score="e").plot.balance("ate", top=1)
    assert set(chart.data["term"]) == {"x"}
    assert "The 1 term with the largest difference, of 3." in texts(chart)


def test_an_infinite_difference_is_marked_beyond_all_others(toy):
    plot = psw.Design(toy.with_columns(e=0.5, copy="z"), "z", ["a", "b", "copy"], score="e").plot
    love = plot.balance()
    assert love.data.filter(term="copy")["size"].min() > love.data.filter(pl.col("term") != "copy")["size"].max()
    assert texts(love).count("∞") == 2
    assert texts(plot.asb()).count("1 at ∞") == 2


def test_boxes_are_the_quartiles_of_asb(design):
    boxes = design.plot.asb("ate").data.drop_nulls("median")
    for row in boxes.iter_rows(named=True):
        asb = design.balance("ate").filter(estimand=row["estimand"])["asb"]
        assert [row["q1"], row["median"], row["q3"]] == pytest.approx(np.quantile(asb, [0.25, 0.5, 0.75]))
    assert boxes["estimand"].to_list() == ["unweighted", "ate"]


@pytest.mark.parametrize("column", ["propensity", "b", "visits"])
def test_histograms_agree_with_numpy(toy, column):
    design = psw.Design(toy, "z", X, survey=psw.Survey("w"), trim=0.15)
    chart = design.plot.scores("att") if column == "propensity" else design.plot.distribution(column, "att")
    for (estimand, group), bins in chart.data.group_by("estimand", "group"):
        rows = design.weights(estimand).filter(z=int(group)).drop_nulls("balancing_weight")
        sums, _ = np.histogram(rows[column], [*bins["low"], bins["high"][-1]], weights=rows["balancing_weight"])
        assert bins["share"].to_numpy() == pytest.approx(sums / rows["balancing_weight"].sum())


def test_the_reference_group_is_mirrored(design):
    assert design.plot.scores().data.group_by("group").agg(pl.sum("height").round(9)).sort("group").rows() == [
        ("0", -2),
        ("1", 2),
    ]


def test_whole_numbers_get_whole_bins(design, toy):
    bins = design.plot.distribution("visits").data.filter(estimand="ato", group="0")
    assert bins["low"].to_list() == [value - 0.5 for value in range(toy["visits"].max() + 1)]


def test_level_shares_are_the_means_of_the_balance_table(design):
    bars, table = design.plot.distribution("g", "ate").data, design.balance("ate").filter(pl.col("term") > "g")
    assert bars.filter(group="1")["share"].to_list() == pytest.approx(table["mean"].to_list())
    assert bars.filter(group="0")["share"].to_list() == pytest.approx(table["reference_mean"].to_list())


def test_rare_levels_are_pooled_and_declared_factors_are_levels(toy):
    chart = psw.Design(toy, "z", ["a", psw.factor("stratum")]).plot.distribution("stratum", bins=2)
    bars = chart.data.filter(estimand="ato", group="1")
    assert bars.height == 2
    assert "<2 other levels>" in bars["level"]
    assert bars["share"].sum() == pytest.approx(1)


def test_missing_values_are_shown(design):
    assert "Not drawn: 10 participants with no value." in texts(design.plot.distribution(pl.when(ROW >= 10).then("b")))
    assert design.plot.distribution(pl.when(ROW >= 10).then("g")).data["level"][3] == "<missing>"
    assert "No result" in texts(design.plot.distribution(pl.lit(None, pl.Float64)))


@pytest.mark.parametrize(
    ("column", "shown"),
    [
        (pl.date(2020, 1, 1) + pl.duration(days=ROW * 5), "2022"),
        (pl.duration(minutes=ROW).alias("wait"), "wait (seconds)"),
        (pl.col("yes"), "true"),
        (pl.lit(7.25).alias("constant"), "constant"),
    ],
)
def test_columns_of_every_kind(design, column, shown):
    assert shown in texts(design.plot.distribution(column))


def test_weights_end_at_the_largest(design):
    bins, summary = design.plot.weights("ate").data, design.summary("ate")
    assert bins.group_by("group", maintain_order=True).agg(pl.sum("n"))["n"].to_list() == summary["n"].to_list()
    assert bins["high"].max() == pytest.approx((summary["n"] * summary["max_weight_share"]).max())


def test_calibration_and_effects_hold_their_tables(design):
    columns = ["bin", "n", "predicted", "observed"]
    same(design.plot.calibration(bins=4).data.select(columns), design.calibration(4).select(columns))
    arguments, options = ("yes", ["ato", "att"]), {"scale": "odds_ratio", "se": "fixed", "level": 0.9}
    chart, table = design.plot.effects(*arguments, **options), design.wate(*arguments, **options)
    same(chart.data.drop("subgroup", "group", "reference")[:, :14], table.drop("group", "reference"))
    assert "{estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**table.row(0, named=True)) in texts(chart)


def test_curves_hold_every_step_and_run_to_the_end_of_follow_up(design, toy):
    drawn, columns = design.plot.survival("time", "event").data, ["time", "estimate", "conf_low", "conf_high"]
    table = design.survival("time", "event").drop_nulls("estimate").cast({"group": pl.String})
    same(drawn.join(table, on=["group", "time"], how="semi").sort("group", "time")[columns], table[columns])
    assert drawn.filter(time=0)["estimate"].to_list() == [1, 1]
    for group in (0, 1):
        assert drawn.filter(group=str(group))["time"].max() >= toy.filter(z=group)["time"].max()


def test_very_many_times_are_thinned():
    design = psw.Design(simulate(9000).with_columns(pl.col("time") + ROW / 9000), "z", X)
    drawn = design.plot.survival("time", "event", ["ato", "ate"]).data
    assert 2000 < drawn.height <= 5000
    some = drawn.filter(pl.col("time") < 5, estimand="ate", group="1")
    same(some[["estimate"]], design.survival("time", "event", "ate", times=some["time"]).filter(group=1)[["estimate"]])


def test_more_rows_than_altair_takes(design):
    assert len(design.plot.scores(bins=1300).data.values) == 5200
    assert alt.data_transformers.options == {}


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.mark.slow
def test_every_source_gives_the_same_chart(toy, pool, small_batches):
    options = {"by": "half", "trim": 0.1}
    in_memory = psw.Design(toy, "z", X, **options)
    streamed = psw.Design(toy.lazy(), "z", X, memory_limit=1, **options)
    parts = psw.Design(psw.Partitions([part.lazy() for part in toy.iter_slices(200)], pool), "z", X, **options)
    for name in CHARTS:
        expected = draw(in_memory, name).data
        same(draw(streamed, name).data, expected, 1e-6)
        same(draw(parts, name).data, expected, 1e-6)


@pytest.fixture(scope="module")
def matched(toy):
    return psw.tudor(toy.lazy(), "z", X)


@pytest.mark.quick_every(3)
@each_chart
def test_tudor(matched, name):
    assert texts(draw(matched, name))


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("name", [name for name in CHARTS if name != "sensitivity"])
def test_three_groups_and_a_subgroup_with_no_fit(toy, name):
    frame = toy.with_columns(panel=pl.when(ROW < 40, k="low").then(pl.lit("none")).otherwise(pl.lit("all")))
    with pytest.warns(psw.PswWarning, match="panel='none'") as caught:
        chart = draw(psw.Design(frame, "k", X, groups=THREE, by="panel"), name)
    assert len(caught) == 1
    shown = " ".join(texts(chart)).lower()
    assert all(word in shown for word in ["panel = all", "panel = none", "no result", "mid", "high"])


@pytest.mark.quick_every(3)
@each_chart
def test_names_and_labels_stay_text(toy, name):
    odd, by = "a.b[0]'\"\\", "</svg>&\x01"
    frame = toy.with_columns(
        pl.col("z").replace_strict([0, 1], ["constructor", "<i>"]).alias(odd),
        pl.col("half").replace("y", "x ").alias(by),
    )
    shown = texts(draw(psw.Design(frame, odd, X, treated="<i>", by=by), name))
    assert all(any(part in text for text in shown) for part in ["</svg>&\\x01 = x", '</svg>&\\x01 = "x "'])
    assert name in ("balance", "asb") or all(part in " ".join(shown) for part in [odd, "<i>"])


@pytest.mark.parametrize(
    "groups", [[date(2020, 1, 1), date(2021, 1, 1)], [Decimal("0.5"), Decimal("1.5")], [timedelta(1), timedelta(2)]]
)
def test_group_labels_of_any_type(toy, groups):
    frame = toy.with_columns(z=pl.Series(groups).gather(toy["z"]))
    assert set(map(str, groups)) <= set(texts(psw.Design(frame, "z", X, groups=groups).plot.scores()))


@each_chart
def test_a_panel_has_the_width_that_was_asked_for(design, name):
    method = getattr(design.plot, name)
    chart = method(*CHARTS[name], width=333)
    assert (chart.spec if isinstance(chart, alt.FacetChart) else chart).width == 333
    for bad in (99, 5001, 300.5, "wide"):
        with fails("bad_argument", "^width "):
            method(*CHARTS[name], width=bad)


def test_charts_can_be_joined_restyled_and_saved(design, tmp_path):
    chart = (design.plot.balance() | design.plot.scores()).configure(font="serif")
    for suffix, start in [("png", b"\x89PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")]:
        chart.save(tmp_path / f"chart.{suffix}")
        assert (tmp_path / f"chart.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda plot: plot.scores(bins=0), "bins must be a whole number"),
        (lambda plot: plot.scores(scale="log"), "scale must be one of 'probability', 'logit'"),
        (lambda plot: plot.survival("time", "event", horizon=0), "horizon must be a number above 0"),
        (lambda plot: plot.survival("time", "event", horizon=timedelta(9)), "horizon is a timedelta"),
        (lambda plot: plot.incidence("time", "event", times=[5, 20], horizon=10), "not be after horizon.*include 20"),
        (lambda plot: plot.sensitivity("y", gamma=0.5), "gamma must be a number at least 1"),
        (lambda plot: plot.balance(top=0), "top must be a whole number"),
        (lambda plot: plot.weights("atx"), "estimand must be"),
        (lambda plot: plot.distribution("visit"), "'visit'.*Did you mean 'visits'"),
        (lambda plot: plot.distribution(pl.concat_list("a", "b")), "must hold plain values"),
        (lambda plot: plot.distribution((1 / pl.col("visits")).alias("rate")), "infinities in 'rate'"),
        (lambda plot: plot.survival("y", "event"), "A time must not be negative, but 'y'"),
    ],
)
def test_bad_input(design, ask, message):
    with pytest.raises(psw.DataError, match=message):
        ask(design.plot)


def test_too_many_levels_or_subgroups():
    frame = simulate(2600).with_columns(e=0.5, id=pl.format("p{}", ROW), site=ROW % 61)
    with pytest.raises(psw.DataError, match="at most 2,000 levels, but 'id'"):
        psw.Design(frame, "z", score="e").plot.distribution("id")
    with pytest.raises(psw.DataError, match="at most 60 subgroups, but by gives 61"):
        psw.Design(frame, "z", score="e", by="site").plot.calibration()
