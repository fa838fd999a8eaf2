"""Balance, summary and calibration tables, and the expressions, against their definitions."""

import numpy as np
import polars as pl
import pytest
from helpers import ROW, THREE, X, numbers, same, simulate, worst_smd
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import polars_psw as psw


@pytest.mark.parametrize("survey", [None, psw.Survey("w")])
@pytest.mark.parametrize(("term", "values"), [("visits", pl.col("visits")), ("g=north", pl.col("g") == "north")])
def test_balance_by_its_definitions(toy, survey, term, values):
    design = toy.psw.design("z", X, survey=survey)
    found = (
        design.balance("ate", covariates=["visits", "g"], ks=True).filter(estimand="ate", term=term).row(0, named=True)
    )
    frame = design.weights("ate").select(
        "z", x=values.cast(pl.Float64), w="balancing_weight", s="w" if survey else pl.lit(1.0)
    )
    (x1, w1, s1), (x0, w0, s0) = (frame.filter(z=z).drop("z").to_numpy().T for z in (1, 0))
    gap, v1, v0 = (
        np.average(x1, weights=w1) - np.average(x0, weights=w0),
        np.cov(x1, aweights=s1),
        np.cov(x0, aweights=s0),
    )
    expected = {
        "mean": np.average(x1, weights=w1),
        "difference": gap,
        "smd": gap / np.sqrt((v1 + v0) / 2),
        "asb": abs(gap) / np.sqrt(v1 / len(x1) + v0 / len(x0)),
        "variance_ratio": np.cov(x1, aweights=w1) / np.cov(x0, aweights=w0),
        "ks": max(abs(np.average(x1 <= t, weights=w1) - np.average(x0 <= t, weights=w0)) for t in frame["x"].unique()),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_balance_order_constants_and_infinities(toy):
    frame = toy.with_columns(flat=0.1, split=pl.col("z") * 0.3 + 0.1)
    table = frame.psw.design("z", X).balance(["ATE", "unweighted", "overlap"], covariates=["flat", "split"])
    assert table["estimand"].to_list() == ["unweighted"] * 2 + ["ate"] * 2 + ["ato"] * 2
    assert table["smd"].to_list() == [0, np.inf] * 3
    assert frame.select(pl.col("flat", "split").psw.smd("z", "w")).row(0) == (0, np.inf)
    many = toy.psw.balance("k", ["b", "a"], groups=THREE).head(4)
    assert many.select("term", "group", "reference").rows() == [(t, g, "low") for t in "ba" for g in THREE[1:]]


def test_an_outside_covariate_with_gaps_is_compared_where_known(toy):
    design = toy.with_columns(c=pl.when(ROW % 4 != 0).then("y")).psw.design("z", X, missing="drop")
    table = design.balance(covariates=["c", "a"]).filter(estimand="ato")
    assert table["term"].to_list() == ["c", "c=<missing>", "a"]
    assert table["smd"][0] == pytest.approx(
        design.weights().select(pl.col("c").psw.smd("z", "balancing_weight")).item()
    )


def test_summary(toy):
    design = toy.psw.design("z", X)
    w = pl.col("balancing_weight")
    expected = (
        design.weights("ate")
        .group_by("z")
        .agg(ess=w.sum() ** 2 / (w**2).sum(), max_weight_share=w.max() / w.sum())
        .sort("z")
    )
    table = design.summary("ate")
    same(table.select("ess", "max_weight_share"), expected.drop("z"))
    inflation = (1 / expected["ess"]).sum() / (1 / table["n"]).sum()
    assert table["variance_inflation"].to_list() == pytest.approx([inflation] * 2)
    assert design.weights("ate").select(w.psw.variance_inflation("z")).item() == pytest.approx(inflation)
    assert design.summary("unweighted")["variance_inflation"].to_list() == pytest.approx([1, 1])


def test_intervals_and_tests(toy):
    row = toy.psw.wate("z", X, "yes", scale="ratio", level=0.8, cluster=ROW % 20).row(0, named=True)
    error = row["std_error"] / row["estimate"]
    assert (row["df"], row["estimate"]) == (19, pytest.approx(row["mean"] / row["reference_mean"]))
    assert row["conf_low"] == pytest.approx(row["estimate"] * np.exp(stats.t.ppf(0.1, 19) * error))
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(np.log(row["estimate"])) / error, 19))


def test_unweighted_is_welchs_comparison(toy):
    ones, zeros = (toy.filter(z=z)["y"].to_numpy() for z in (1, 0))
    found = toy.psw.wate("z", X, "y", "unweighted").select("estimate", "std_error", "df").row(0)
    assert found == pytest.approx(
        (ones.mean() - zeros.mean(), np.sqrt(ones.var() / len(ones) + zeros.var() / len(zeros)), None)
    )


@pytest.mark.slow
def test_intervals_cover():
    big = simulate(400_000).with_columns(
        e=1 / (1 + (0.4 + 0.5 * pl.col("b") - 0.8 * pl.col("a") - 0.3 * (pl.col("g").rank("dense") - 1)).exp())
    )
    truth = {
        name: big.select((1 + pl.col("a") / 2).psw.mean(pl.col("e").psw.tilt(name))).item() for name in ("ato", "atm")
    }
    table = big.psw.wate("z", X, "y", list(truth), by=(ROW // 1000).alias("sample"))
    covered = pl.col("estimand").replace_strict(truth).is_between("conf_low", "conf_high")
    assert all(0.92 < share < 0.98 for share in table.group_by("estimand").agg(share=covered.mean())["share"])


def test_calibration_bins(toy):
    design = toy.psw.design("z", X)
    binned = (
        design.weights()
        .with_columns(bin=(pl.col("propensity").rank("ordinal").cast(pl.Int64) - 1) // 100 + 1)
        .group_by("bin")
    )
    e = pl.col("propensity")
    expected = binned.agg(
        score_low=e.min(),
        score_high=e.max(),
        n=pl.len().cast(pl.Int64),
        predicted=e.mean(),
        observed=pl.col("z").mean(),
    )
    same(design.calibration(4).drop("group"), expected.sort("bin"))
    effects = binned.agg(estimate=pl.col("y").psw.wate("z", "balancing_weight")).sort("bin")
    same(design.wate_by_score("y", bins=4).select("bin", "estimate"), effects)


def test_tied_scores_share_a_bin_and_a_lone_group_is_null(toy):
    table = toy.psw.design("z", "g").calibration()
    assert sorted(table["n"]) == sorted(toy["g"].unique_counts())
    same(table.select("predicted"), table.select(predicted="observed"))
    with pytest.warns(psw.PswWarning, match="lacks a group"):
        assert 0 < toy.psw.design("z", X).wate_by_score("y", bins=80)["estimate"].null_count() < 80


@pytest.mark.parametrize("method", ["deciles", "spline", "ratio"])
@pytest.mark.filterwarnings("ignore:The groups overlap too little")  # the wrong link gives extreme scores
def test_recalibration_mends_a_wrong_link(method):
    rng = np.random.default_rng(0)
    a = rng.normal(size=40_000)
    e = 0.1 + 0.8 * stats.norm.cdf(3 * a - 1)
    frame = pl.DataFrame({"a": a, "e": e, "z": rng.random(len(a)) < e, "y": a + rng.normal(size=len(a))})

    def errors(design):
        miss = design.propensity().select((pl.col("propensity") - pl.col("e")).abs().mean()).item()
        return np.array([miss, abs(design.wate("y", "ate")["estimate"].item())])

    design = frame.psw.design("z", "a")
    assert (errors(design.recalibrate(method)) < errors(design) / 2).all()


@pytest.mark.parametrize("groups", [None, THREE])
def test_ratio_adjustment_makes_each_decile_agree(toy, groups):
    treatment, group, score = ("k", "high", "propensity_high") if groups else ("z", 1, "propensity")
    design = simulate(2000).psw.design(treatment, X, groups=groups)
    decile = (design.propensity()[score].rank("ordinal") - 1) // 200
    gaps = (
        design.recalibrate("ratio")
        .propensity()
        .group_by(decile.alias("d"))
        .agg((pl.col(score) - (pl.col(treatment) == group)).sum())
    )
    assert gaps[score].abs().max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["score", "outcome"])
def test_augmentation_is_doubly_robust(wrong):
    frame = simulate(100_000)
    design = frame.psw.design("z", "b" if wrong == "score" else X)
    table = design.wate("y", ["ate", "att"], augment=psw.Outcome("b" if wrong == "outcome" else X))
    truth = [1 + frame["a"].mean() / 2, 1 + frame.filter(z=1)["a"].mean() / 2]
    assert table["estimate"].to_list() == pytest.approx(truth, abs=0.03)
    assert abs(frame.psw.wate("z", "b", "y", "ate", augment=True)["estimate"].item() - truth[0]) > 0.5


def test_outcome_models_at_their_limits(toy):
    frame = toy.with_columns(yes=pl.col("yes") & (pl.col("z") == 1))
    assert frame.psw.wate("z", X, "yes", augment=psw.Outcome(family="binomial"))["reference_mean"].item() == 0
    exact = toy.with_columns(y=1e6 + 2 * pl.col("z") + pl.col("a")).psw.wate("z", X, "y", "ate", augment=True)
    assert exact.select("estimate", "std_error").row(0) == pytest.approx((2, 0), abs=1e-8)
    with pytest.warns(psw.PswWarning, match="cannot estimate 'c' in group 0"):
        toy.with_columns(c=pl.col("z") * pl.col("w")).psw.wate("z", X, "y", augment=psw.Outcome("c"))


def test_a_learner_is_cross_fitted_with_whole_clusters(toy):
    frame = toy.with_columns(pair=ROW // 2, twin=(ROW // 2).cast(pl.Float64).sin(), z=pl.col("z").gather(ROW // 2 * 2))
    memory = psw.Learner(KNeighborsClassifier(1), folds=4)

    def recalled(**options):
        return (
            frame.psw.propensity("z", "twin", model=memory, **options)
            .select((pl.col("propensity") == pl.col("z")).mean())
            .item()
        )

    assert recalled(cluster="pair") < 0.6 < 0.8 < recalled()


def test_a_learner_in_use(toy):
    classifier = make_pipeline(StandardScaler(), LogisticRegression())
    design = toy.psw.design("z", X, model=psw.Learner(classifier), survey=psw.Survey("w"))
    table = design.wate("y")
    assert table["se_method"].item() == "fixed"
    assert 1e-6 < worst_smd(design) < 0.1
    same(
        numbers(table),
        numbers(design.propensity().psw.wate("z", None, "y", score="propensity", survey=psw.Survey("w"))),
    )
    same(table, toy.reverse().lazy().psw.wate("z", X, "y", model=psw.Learner(classifier), survey=psw.Survey("w")))
    assert design.wate("y", se=psw.Bootstrap(8))["std_error"].item() == pytest.approx(
        table["std_error"].item(), rel=0.7
    )
    assert not hasattr(classifier[-1], "coef_")
    with pytest.raises(psw.DataError, match="sample_weight"):
        toy.psw.wate("z", X, "y", model=psw.Learner(KNeighborsClassifier()), survey=psw.Survey("w"))
    with pytest.raises(psw.DataError, match="memory_limit"):
        toy.psw.wate("z", X, "y", model=psw.Learner(classifier), memory_limit=1)


@pytest.mark.parametrize("constant", [3.3, 1.0])
def test_a_constant_outcome_is_never_significant(toy, constant):
    table = toy.with_columns(y=constant).psw.wate("z", X, "y", ["ato", "ate"], by="g")
    assert (table["estimate"] == 0).all()
    assert (table["p_value"].fill_null(1) == 1).all()


@pytest.mark.filterwarnings("ignore:.*told apart")
def test_separated_rows_take_no_part_in_a_spline_recalibration(toy):
    rare = (pl.col("z") == 1) & (pl.col("a") > 1.5)
    design = toy.with_columns(flag=rare).psw.design("z", [*X, "flag"]).recalibrate("spline")
    same(numbers(design.wate("y")), numbers(toy.filter(~rare).psw.design("z", X).recalibrate("spline").wate("y")))
    same(toy.with_columns(flag=rare).select(design.fit().propensity()), design.propensity().select("propensity"))
