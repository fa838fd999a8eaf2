"""Rebalanced weights: exact balance, the least change that gives it, and targets on or beyond the edge."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from helpers import ROW, THREE, X, counting_reads, fails, numbers, same, shuffling, simulate, warns
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression

import polars_psw as psw

SURVEY = psw.Survey("w", strata="stratum", psu="psu")
OLDER = psw.Estimand("tilted", lambda e: 1 + pl.col("a").tanh() / 2)
TWO = ["ato", "ate", "att", "atc", "atm", "aten", psw.trimmed(0.15), psw.clipped(0.2, "att"), OLDER]
MANY = ["ato", "ate", "atm", psw.focal("mid"), psw.trimmed(0.12, "ato"), psw.clipped(0.2)]
DESIGNS = {
    "logit": ("z", {}),
    "probit in a survey": ("z", {"model": "probit", "survey": SURVEY}),
    "trimmed, by subgroup": ("z", {"trim": 0.1, "by": "half", "base_weight": "w"}),
    "learned": ("z", {"model": psw.Learner(LogisticRegression(C=0.05), folds=2)}),
    "outside": ("z", {"score": 1 / (1 + (-pl.col("a")).exp())}),
    "multinomial": ("k", {"groups": THREE}),
    "nested, in a survey": ("k", {"groups": THREE, "model": "nested_logit", "survey": SURVEY}),
}


def worst(table):
    return table.lazy().filter(pl.col("estimand") != "unweighted").select(pl.col("smd").abs().max()).collect().item()


def weights_of(design, estimand):
    return design.weights(estimand)["balancing_weight"].to_numpy()


@pytest.mark.parametrize("name", DESIGNS)
def test_every_term_is_balanced_exactly(toy, name):
    treatment, options = DESIGNS[name]
    design = toy.psw.design(treatment, X, **options).rebalance().rebalance(psw.poly("b"))
    table = design.balance(TWO if treatment == "z" else MANY)
    assert table["term"].unique(maintain_order=True).to_list() == ["a", "b", "g=north", "g=south", "g=west", "b^2"]
    assert worst(table) < 1e-9


def test_the_target_is_the_rows_that_the_estimand_names_or_else_the_pooled_groups(toy):
    plain = toy.psw.design("z", "a", survey=SURVEY)
    z, b, s, e = (plain.propensity()[name].to_numpy() for name in ("z", "b", "w", "propensity"))
    inside = (e > 0.25) & (e < 0.75)
    for estimand, target in [
        ("ate", s),
        ("att", s * z),
        (psw.trimmed(0.25, "atc"), s * (1 - z) * inside),
        (psw.clipped(0.25), s),
        ("atm", weights_of(plain, "atm")),
        (psw.trimmed(0.25, "ato"), weights_of(plain, "ato") * inside),
    ]:
        before, after = weights_of(plain, estimand), weights_of(plain.rebalance("b"), estimand)
        for group in (z == 0, z == 1):
            assert np.average(b[group], weights=after[group]) == pytest.approx(np.average(b, weights=target))
            assert after[group].sum() == pytest.approx(before[group].sum())


def test_it_is_entropy_balancing_and_inverse_probability_tilting(toy):
    x, z = toy.select("a", "b").to_numpy(), toy["z"].to_numpy() == 1
    gaps = x[~z] - x[z].mean(axis=0)
    dual = optimize.root(lambda tilt: gaps.T @ special.softmax(gaps @ tilt), np.zeros(2), tol=1e-13).x
    for design in (toy.psw.design("z", []).rebalance(["a", "b"]), toy.psw.design("z", ["a", "b"]).rebalance()):
        found = weights_of(design, "att")
        assert found[~z] / found[~z].sum() == pytest.approx(special.softmax(gaps @ dual))
        assert found[z] == pytest.approx(1)


def test_scores_and_unweighted_results_stay_as_they_are(toy):
    design = toy.psw.design("z", X)
    same(design.rebalance("w").propensity(), design.propensity())
    same(design.rebalance("w").wate("y", "unweighted"), design.wate("y", "unweighted"))
    same(design.rebalance().wate("y", se="sandwich"), design.wate("y", se="sandwich"))
    assert worst(design.balance("ate")) > 1e-3


def test_collinear_and_constant_terms_change_nothing(toy):
    twins = toy.with_columns(
        twin=3 * pl.col("a") - pl.col("b"), south=pl.col("g") == "south", one=0.1, year=2020 + ROW % 5
    )
    terms = [*X, psw.poly("year", 3)]
    design = twins.psw.design("z", "a")
    same(
        design.rebalance([*terms, "twin", "south", "one"]).wate("y", "ate"),
        design.rebalance(terms).wate("y", "ate"),
        1e-7,
    )
    assert worst(design.rebalance(terms).balance("ate")) < 1e-9


def test_many_rows_and_many_levels():
    frame = simulate(130_000).with_columns(site=(ROW % 61).cast(pl.String) + "s")
    for terms in (X, [*X, "site"]):
        assert worst(frame.psw.design("z", "a").rebalance(terms).balance(["ate", "ato"])) < 1e-9


@pytest.mark.parametrize("way", ["lazy", "spilled", "streamed", "partitions"])
@pytest.mark.slow
def test_every_source_gives_the_eager_answer(toy, small_batches, tmp_path, way):
    other = psw.population(toy.head(150))
    questions = [
        lambda design: design.wate("y", ["ato", "ate", other], augment=True),
        lambda design: design.survival("time", "event", ["att", other], times=[2, 6]),
        lambda design: design.weights("ate").sort("b"),
        lambda design: design.wate("y", "ate", se="fixed"),
    ]
    with ThreadPoolExecutor(2) as executor:
        source, options = shuffling(toy), {"memory_limit": 1, "spill": way == "spilled"} if way != "lazy" else {}
        if way == "partitions":
            toy.write_parquet(tmp_path, partition_by="yes")
            source, options = psw.Partitions(tmp_path, executor), {}
        for ask in questions:
            found = ask(psw.Design(source, "z", "a", cluster=["stratum", "psu", "half"], **options).rebalance(X))
            same(found, ask(toy.psw.design("z", "a", cluster=["stratum", "psu", "half"]).rebalance(X)), 1e-7)


def test_counts_and_many_small_subgroups(toy):
    counted = toy.with_columns(n=1 + ROW % 3)
    repeated = counted.select(pl.all().gather(ROW.repeat_by("n").explode()))
    short, long = counted.psw.design("z", X, frequency="n").rebalance(), repeated.psw.design("z", X).rebalance()
    same(short.wate("y", ["ato", "ate"], se="corrected"), long.wate("y", ["ato", "ate"], se="corrected"), 1e-7)

    frame = simulate(40 * 200).with_columns(key=ROW % 40)
    weighted = frame.psw.design("z", ["a", "b"], by="key").rebalance().weights("ate")
    means = weighted.group_by("key", "z").agg(pl.col("a").psw.mean("balancing_weight")).sort("key", "z")
    assert means["a"].to_numpy() == pytest.approx(
        frame.group_by("key").agg(pl.mean("a")).sort("key")["a"].to_numpy().repeat(2)
    )


def test_replicates_repeat_the_rebalancing_unless_they_are_fixed(toy):
    names = [f"r{r}" for r in range(6)]
    frame = toy.with_columns((pl.col("w") * (r != ROW % 6) * 1.2).alias(name) for r, name in enumerate(names))
    design = frame.psw.design("z", "a", survey=psw.Survey("w", replicates=names, method="jk1")).rebalance(X)

    def error(estimates):
        return np.sqrt(5 / 6 * np.sum((np.array(estimates) - design.wate("y", "ate")["estimate"].item()) ** 2))

    again = [frame.psw.design("z", "a", base_weight=r).rebalance(X).wate("y", "ate")["estimate"].item() for r in names]
    assert design.wate("y", "ate")["std_error"].item() == pytest.approx(error(again), rel=1e-6)
    weighted = design.weights("ate")
    held = [
        weighted.select(pl.col("y").psw.wate("z", pl.col("balancing_weight") * pl.col(r) / pl.col("w"))).item()
        for r in names
    ]
    assert design.wate("y", "ate", se="fixed")["std_error"].item() == pytest.approx(error(held), rel=1e-6)
    plain = toy.psw.design("z", "a").rebalance(X)
    boot = plain.wate("y", "ate", se=psw.Bootstrap(150))["std_error"].item()
    assert boot == pytest.approx(plain.wate("y", "ate", se="sandwich")["std_error"].item(), rel=0.2)


def test_with_outside_scores_the_default_error_counts_the_rebalancing(toy):
    design = toy.psw.design("z", X, score=pl.lit(0.5))
    found = design.rebalance().wate("y", "ate", se="sandwich")
    same(numbers(found), numbers(toy.psw.design("z", []).rebalance(X).wate("y", "ate", se="sandwich")))
    assert design.rebalance().wate("y", "ate")["se_method"].item() == "sandwich"
    assert design.wate("y", ["ato", psw.population({"a": 0})])["se_method"].to_list() == ["fixed", "sandwich"]


def test_missing_values_in_its_own_columns(toy):
    gappy = toy.with_columns(b=pl.when(ROW % 9 != 0).then("b"))
    with fails("missing_values", "'b'"):
        gappy.psw.design("z", "a").rebalance(X).wate("y")
    dropped = gappy.psw.design("z", "a", missing="drop").rebalance(X)
    same(numbers(dropped.wate("y")), numbers(gappy.drop_nulls("b").psw.design("z", "a").rebalance(X).wate("y")))
    assert dropped.weights()["balancing_weight"].null_count() == dropped.wate("y")["n_excluded"].item() == 45
    table = gappy.psw.design("z", "a", missing="indicator").rebalance(X).balance("ate")
    assert "b=<missing>" in table["term"]
    assert worst(table) < 1e-9


def test_tudor(toy):
    tudor = toy.psw.tudor("z", ["a", "b"], replace=True, caliper=None).rebalance([*X, psw.poly("a")])
    assert worst(tudor.balance(["ato", "att"])) < 1e-9
    assert 0.5 < tudor.wate("y")["estimate"].item() < 1.8


@pytest.mark.parametrize("level", ["north", "west"], ids=["the reference", "another"])
def test_a_level_that_the_target_lacks_is_a_limit(toy, level):
    frame = toy.filter((pl.col("z") == 0) | (pl.col("g") != level))
    design = frame.psw.design("z", []).rebalance(X)
    with warns("separation", f"edge of 'g={level}'"):
        weighted = design.weights("att")
    assert weighted.filter(g=level)["balancing_weight"].max() == 0
    without = frame.filter(pl.col("g") != level).psw.design("z", []).rebalance(X)
    same(numbers(design.wate("y", "att", se="sandwich")), numbers(without.wate("y", "att", se="sandwich")), 1e-7)
    with fails("out_of_reach", rf"group 1 .*'g={level}' has the target 0\.\d+, and in the group it is always 0"):
        design.wate("y", "ate")


def test_a_target_beyond_the_range_is_named_after_a_few_passes(toy):
    source, reads = counting_reads(toy.with_columns(dose=pl.col("b").tanh() + 3 * pl.col("z")))
    design = source.psw.design("z", "a", memory_limit=1, spill=False).rebalance([*X, "dose"])
    with fails(
        "out_of_reach",
        r"group 0 .*: 'dose' has the target 2\.\d+, and in the group it runs from -0\.9\d+ to 0\.9\d+\. Rebalance",
    ):
        design.wate("y", "att").collect()
    assert len(reads) < 25


def test_targets_that_are_out_of_reach_only_together(toy):
    frame = toy.with_columns(c=pl.col("b") + (pl.col("w") - 1.75) / 10 + pl.col("z"))
    with fails("out_of_reach", r"all at once: '[bc]' has .*; '[bc]' has [^;]*\. Put"):
        frame.psw.design("z", []).rebalance(["a", "b", "c"]).wate("y", "att")


def test_by_subgroup_only_the_estimand_that_is_out_of_reach_is_null(toy):
    frame = toy.filter((pl.col("z") == 0) | (pl.col("half") == "x") | (pl.col("g") != "west"))
    with warns("no_fit", "half='y'.*'g=west'"):
        table = frame.psw.design("z", "a", by="half").rebalance(X).wate("y", ["unweighted", "ate"])
    assert table["estimate"].is_null().to_list() == [False, False, False, True]


@pytest.mark.quick_every(4)
@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize("seed", range(4))
def test_weights_are_found_just_when_a_linear_programme_finds_some(seed):
    rng = np.random.default_rng(seed)
    for _ in range(12):
        x = np.hstack([rng.random((40, 3)) < 0.15, rng.integers(3, size=(40, 2)), rng.lognormal(size=(40, 1))])
        z = np.arange(40) < rng.integers(8, 30)
        design = pl.DataFrame(x).with_columns(z=z).psw.design("z", []).rebalance(pl.selectors.float())
        terms = np.vstack([x[~z].T, np.ones((~z).sum())])
        if optimize.linprog(np.zeros(terms.shape[1]), A_eq=terms, b_eq=[*x[z].mean(axis=0), 1]).success:
            assert design.balance("att").filter(estimand="att")["difference"].abs().max() < 1e-9
        else:
            with fails("out_of_reach"):
                design.balance("att")


def test_nothing_gives_weights_that_lack_the_rebalancing(toy):
    design, other = toy.psw.design("z", X), psw.population({"a": 0})
    for ask in (
        design.rebalance().fit,
        lambda: design.fit().weight(other),
        lambda: design.fit().weight(psw.trimmed(0.1, other)),
        lambda: pl.col("e").psw.weight("z", other),
        lambda: other.tilt(pl.col("e")),
    ):
        with fails("unsupported"):
            ask()


def test_bad_arguments(toy):
    with fails("bad_argument", "needs terms"):
        toy.psw.design("z", []).rebalance()
    with fails("bad_argument", "cannot also be a covariate"):
        toy.psw.design("z", X).rebalance("y").wate("y")


def test_the_report_and_the_charts_show_it(toy, tmp_path):
    design = toy.psw.design("z", []).rebalance(X)
    assert "rebalanced  a, b, g" in repr(design)
    design.report(tmp_path / "report.html", "y")
    assert "tilted exponentially, until the groups had equal means of a, b and g" in (
        tmp_path / "report.html"
    ).read_text("utf-8")
    for chart in (
        design.plot.weights("ate"),
        design.plot.distribution("g", "ate"),
        design.plot.survival("time", "event", "att"),
    ):
        assert chart.to_dict()


def test_poor_overlap_is_seen_with_no_score_model():
    def design(spread):
        rng = np.random.default_rng(0)
        x = rng.normal(size=3000)
        frame = pl.DataFrame(
            {"x": x, "z": rng.random(3000) < special.expit(spread * x - 1), "y": rng.normal(size=3000)}
        )
        return frame.psw.design("z", []).rebalance("x")

    assert design(0.8).wate("y", ["ato", "ate", "att", "atc", psw.population({"x": 0.3})]).height == 5
    with warns("poor_overlap", "weights imply"):
        design(2.5).wate("y", "ate")
    with warns("poor_overlap", "nearer to the study"):
        design(0.8).wate("y", psw.population({"x": 1.5}))


@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
def test_overlap_weights_are_offered_only_where_they_reach(toy):
    rows = toy.with_columns(r=pl.when(pl.col("z") == 0, ROW % 5 == 0).then(pl.lit("rare")).otherwise("half"))
    terms = ["a", "r"]
    with fails("out_of_reach", 'Put the rebalanced terms in the score model too, and use "ato"'):
        rows.psw.design("z", []).rebalance(terms).wate("y", "ate")
    modelled = rows.psw.design("z", terms).rebalance()
    with fails("out_of_reach", 'Use "ato"'):
        modelled.wate("y", "ate")
    assert worst(modelled.balance("ato")) < 1e-9
    for name in ("learned", "outside"):
        options = DESIGNS[name][1]
        for estimand in ("ate", "ato"):
            with fails("out_of_reach", r"0\. Rebalance on fewer terms, merge rare levels, or use subset"):
                rows.psw.design("z", terms, **options).rebalance().wate("y", estimand)
        assert worst(rows.psw.design("z", terms, subset=pl.col("r") != "rare", **options).rebalance().balance()) < 1e-9
