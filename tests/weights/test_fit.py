"""The score models against other software, and on the data that trip solvers up."""

import datetime
import decimal
from contextlib import nullcontext

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import statsmodels.api as sm
from helpers import ROW, THREE, X, numbers, same, simulate, worst_smd
from scipy.optimize import linprog

import polars_psw as psw


def matrix(frame):
    return sm.add_constant(
        frame.select("a", "b", s=pl.col("g") == "south", w=pl.col("g") == "west").to_numpy().astype(float)
    )


def answer(frame, covariates=X, **options):
    return numbers(frame.psw.wate("z", covariates, "y", **options))


@pytest.mark.parametrize(("model", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_coefficients_match_statsmodels(toy, model, peer):
    frame = toy.with_columns(b=pl.col("b") * 50 + 1000)
    fitted, expected = (
        frame.psw.design("z", X, model=model).fit(),
        peer(frame["z"].to_numpy(), matrix(frame)).fit(disp=0, tol=1e-12),
    )
    assert fitted.coefficients["term"].to_list() == ["intercept", "a", "b", "g=south", "g=west"]
    assert fitted.coefficients["estimate"].to_numpy() == pytest.approx(expected.params, rel=1e-8)
    assert fitted.coefficients["std_error"].to_numpy() == pytest.approx(expected.bse, rel=1e-7)
    assert (fitted.n, fitted.dropped) == (400, [])
    assert 2 < fitted.iterations < 20


def test_clustered_coefficients(toy):
    robust = {"groups": toy["psu"].to_numpy(), "use_correction": False}
    expected = sm.Logit(toy["z"].to_numpy(), matrix(toy)).fit(disp=0, cov_type="cluster", cov_kwds=robust)
    found = toy.psw.design("z", X, cluster="psu").fit().coefficients["std_error"].to_numpy()
    assert found == pytest.approx(expected.bse * np.sqrt(3 / 2), rel=1e-6)


def test_multinomial_matches_statsmodels(toy):
    design = toy.psw.design("k", X, groups=THREE)
    expected = sm.MNLogit(toy["k"].replace_strict(THREE, [0, 1, 2]).to_numpy(), matrix(toy)).fit(disp=0)
    scored = design.propensity()
    assert scored.select(cs.starts_with("propensity_")).to_numpy() == pytest.approx(expected.predict(), rel=1e-7)
    assert design.fit().coefficients["std_error"].to_numpy() == pytest.approx(expected.bse.T.ravel(), rel=1e-6)
    for group in THREE:  # each group balances against the rest, which is all that the score equations give
        e, own = pl.col(f"propensity_{group}"), pl.col("k") == group
        assert abs(scored.select(pl.col("a").psw.smd(own, e.psw.weight(own))).item()) < 1e-9


def test_nested_logit_is_a_chain_of_logits(toy):
    scores = toy.psw.propensity("k", X, groups=THREE, model="nested_logit")
    first = toy.psw.propensity(pl.col("k") == "low", X)["propensity"]
    second = toy.filter(pl.col("k") != "low").psw.design(pl.col("k") == "mid", X).fit()
    assert scores["propensity_low"].to_numpy() == pytest.approx(first.to_numpy())
    assert scores["propensity_mid"].to_numpy() == pytest.approx(
        ((1 - first) * toy.select(second.propensity()).to_series()).to_numpy()
    )


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.filterwarnings("ignore:.*told apart")
def test_exact_balance_on_random_awkward_problems(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(150, 3000))
    a, money, year = rng.standard_t(3, n), rng.lognormal(10, 1.5, n), rng.integers(1995, 2021, n)
    level = rng.zipf(1.7, n).clip(max=int(rng.integers(3, 40)))
    z = rng.random(n) < 1 / (1 + np.exp(rng.uniform(0, 2) - rng.uniform(0, 2) * a + money / 3e5))
    frame = pl.DataFrame(
        {
            "z": z,
            "a": a * 10.0 ** rng.integers(-9, 9),
            "money": money,
            "year": year,
            "level": level,
            "w": rng.lognormal(8, 1, n),
        }
    )
    terms = [psw.spline("a", 3), psw.poly("money", 2), psw.poly("year", 3), psw.factor("level")]
    design = frame.psw.design("z", terms, survey=psw.Survey("w") if seed % 2 else None)
    assert worst_smd(design) < 1e-9
    assert design.fit().dropped == []


@pytest.mark.parametrize("memory_limit", ["2GB", "2MB"])
@pytest.mark.filterwarnings("ignore:.*told apart")
@pytest.mark.slow
def test_many_sorted_rows_take_the_warm_path(memory_limit):
    frame = (
        simulate(70_000)
        .with_columns(twin=pl.col("a") - pl.col("b"), rare=(ROW % 9001 == 5) & (pl.col("z") == 1))
        .sort("z", "g")
    )
    design = frame.psw.design(
        "z", ["g", "half", "a", "b", "twin", "rare", pl.col("g") == "west"], memory_limit=memory_limit
    )
    assert worst_smd(design) < 1e-9
    assert design.fit().dropped == ["twin", 'g == "west"']
    rest = frame.filter(~pl.col("rare"))
    x = np.column_stack([matrix(rest), rest["half"] == "y"])
    expected = sm.Logit(rest["z"].to_numpy(), x).fit(disp=0, tol=1e-12).predict()
    assert design.propensity().filter(~pl.col("rare"))["propensity"].to_numpy() == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_single_precision_information_changes_no_digit_that_shows():
    frame = simulate(520_000)
    same(answer(frame, estimand=["ato", "ate"]), answer(frame, estimand=["ato", "ate"], memory_limit="20MB"))


def test_a_large_factor_equals_its_dummies():
    frame = simulate(3000).with_columns(county=ROW % 40)
    dummies = [(pl.col("county") == k).alias(f"c{k}") for k in range(1, 40)]
    same(
        answer(frame, [psw.interact("a", psw.factor("county")), "g"]), answer(frame, [psw.interact("a", dummies), "g"])
    )


def test_a_spline_spans_the_natural_cubic_splines(toy):
    knots = np.quantile(toy["a"], [0, 0.25, 0.5, 0.75, 1]).tolist()

    def d(k):
        return ((pl.col("a") - knots[k]).clip(0) ** 3 - (pl.col("a") - knots[-1]).clip(0) ** 3) / (knots[-1] - knots[k])

    same(answer(toy, psw.spline("a")), answer(toy, ["a", *((d(k) - d(3)).alias(f"n{k}") for k in range(3))]))


def test_tied_knots_are_reported(toy):
    with pytest.warns(psw.PswWarning, match="spline of 'psu' has 2 terms, not 6"):
        assert toy.psw.design("z", psw.spline("psu", 6)).fit().coefficients.height == 3


@pytest.mark.parametrize(
    "recode",
    [
        pl.col("n").cast(pl.Int8),
        pl.col("n").cast(pl.Decimal(10, 2)) * decimal.Decimal("0.5"),
        pl.lit(datetime.date(2020, 1, 1)) + pl.duration(days="n"),
        pl.lit(datetime.datetime(2020, 1, 1)).dt.cast_time_unit("ns").dt.replace_time_zone("UTC")
        + pl.duration(minutes="n"),
        pl.duration(hours="n"),
        pl.col("n") * 1e-12,
        pl.col("n") + 10**13,
    ],
)
def test_types_and_units_change_nothing(toy, recode):
    frame = toy.with_columns(n=(pl.col("a") * 30).round().cast(pl.Int64))
    same(answer(frame.with_columns(n=recode), ["n", "g"]), answer(frame, ["n", "g"]), 1e-7)


def test_powers_of_small_integers_do_not_wrap(toy):
    frame = toy.with_columns(n=(pl.col("a") * 30).round())
    same(answer(frame.cast({"n": pl.Int8}), psw.poly("n", 3)), answer(frame, psw.poly("n", 3)))


def test_rounded_twins_and_constants_are_dropped(toy):
    frame = toy.with_columns(cs.by_name("a", "b").cast(pl.Float32)).with_columns(
        twin=pl.col("a") * 3 + pl.col("b"), nearly=(pl.col("w") + 0.3) - pl.col("w"), zero=0, one=pl.lit("same")
    )
    design = frame.psw.design("z", [*X, "twin", "nearly", "zero", "one"])
    assert design.fit().dropped == ["twin", "nearly", "zero"]
    same(numbers(design.wate("y")), answer(frame))
    assert design.balance().filter(pl.col("term").is_in(["nearly", "zero", "one=same"]))["smd"].to_list() == [0] * 6


def test_a_sentinel_value_does_not_hide_a_covariate(toy):
    wild = (pl.col("z") == 1) & (pl.col("z").cum_sum() == 1)
    same(answer(toy.with_columns(a=pl.when(wild).then(999_999_999).otherwise("a"))), answer(toy.filter(~wild)))


@pytest.mark.parametrize("model", ["logit", "probit"])
@pytest.mark.parametrize("level", ["atoll", "zenith"])  # the reference level, and another
@pytest.mark.parametrize("group", [0, 1])
def test_a_level_in_one_group_gives_the_limit(toy, model, level, group):
    rare = (pl.col("z") == group) & ((pl.col("z") == group).cum_sum() <= 4)
    frame = toy.with_columns(g=pl.when(rare).then(pl.lit(level)).otherwise("g"))
    design = frame.psw.design("z", X, model=model)
    with pytest.warns(psw.PswWarning, match=f"4 rows can be told apart by 'g={level}':") as caught:
        weighted = design.weights()
    assert len(caught) == 1
    assert weighted.filter(rare).select("propensity", "balancing_weight").unique().rows() == [(group, 0)]
    same(
        numbers(design.wate("y", ["ato", ["att", "atc"][group]])),
        answer(toy.filter(~rare), estimand=["ato", ["att", "atc"][group]], model=model),
    )
    with pytest.warns(psw.PswWarning, match="'ate' is not identified"):
        design.wate("y", "ate")
    table = design.fit().coefficients
    assert table.filter(pl.col("estimate").is_infinite())["std_error"].null_count() == (4 if level == "atoll" else 1)


def test_separation_by_a_combination_of_terms(toy):
    frame = toy.with_columns(c=pl.col("b") + pl.col("z") * (pl.col("a") > 1) * pl.col("w"))
    with pytest.warns(psw.PswWarning, match="told apart by 'b', 'c'"):
        found = answer(frame, [*X, "c"])
    same(found, answer(frame.filter(pl.col("b") == pl.col("c"))))


def test_extreme_scores_are_not_separation(toy):
    frame = toy.with_columns(a=pl.when(pl.col("z") == 1, pl.col("a") > 1.5).then(pl.col("a") * 30).otherwise("a"))
    assert worst_smd(frame.psw.design("z", X)) < 1e-9  # and no warning


@pytest.mark.parametrize(
    ("column", "treatment"),
    [
        (pl.col("z") * 10 + pl.col("a").tanh(), "z"),
        (pl.col("z") == 0, "z"),
        (pl.format("p{}", ROW), "z"),
        (pl.col("k") == "mid", "k"),
    ],
)
def test_complete_separation_names_its_cause(toy, column, treatment):
    with pytest.raises(psw.FitError, match="'culprit'"):
        toy.with_columns(culprit=column).psw.wate(
            treatment, [*X, "culprit"], "y", groups=THREE if treatment == "k" else None
        )


def test_limits_on_levels_and_terms():
    frame = simulate(2100).with_columns(id=ROW, p=ROW % 80, q=ROW % 79)
    with pytest.raises(psw.DataError, match="2,000 levels, but 'id'"):
        answer(frame, psw.factor("id"))
    with pytest.raises(psw.DataError, match=r"5,000 terms.*'p:q'"):
        answer(frame, psw.interact(psw.factor("p"), psw.factor("q")))


@pytest.mark.parametrize("covariates", [X, [psw.spline("a"), "g"]])
def test_trimming_is_a_filter_and_a_refit(toy, covariates):
    e = toy.psw.propensity("z", covariates)["propensity"]
    kept, design = (e > 0.2) & (e < 0.8), toy.psw.design("z", covariates, trim=0.2)
    same(numbers(design.wate("y", "ate")), answer(toy.filter(kept), covariates, estimand="ate"))
    same(design.balance(), toy.filter(kept).psw.balance("z", covariates))
    assert design.weights()["balancing_weight"].is_null().equals(~kept)
    assert design.summary()["n_excluded"].sum() == design.wate("y")["n_excluded"].item() == (~kept).sum()


def test_the_optimal_trim_solves_crumps_equation():
    frame = simulate(3000).with_columns(e=1 / (1 + (-2 * pl.col("a")).exp()))
    g = np.sort(1 / (frame["e"] * (1 - frame["e"])).to_numpy())
    expected = np.flatnonzero(g <= 2 * np.cumsum(g) / np.arange(1, len(g) + 1)).max() + 1
    assert frame.psw.wate("z", None, "y", score="e", trim="optimal")["n"].item() == expected < 3000
    assert frame.psw.wate("z", None, "y", score=pl.lit(0.3), trim="optimal")["n"].item() == 3000


def test_a_score_of_exactly_alpha_is_trimmed():
    frame = pl.DataFrame({"g": ["p"] * 10 + ["q"] * 10 + ["r"] * 10, "z": [1] + [0] * 9 + [0, 1] * 5 + [0] + [1] * 9})
    with pytest.warns(psw.PswWarning, match="trim=0.1 leaves out 20 of 30 rows"):
        assert frame.psw.design("z", "g", trim=0.1).summary()["n"].to_list() == [5, 5]


def impossible_groups(x, z, groups):
    """For each row, whether some direction rules a group out for it while harming no row: one linear programme."""
    pairs = [(i, k) for i in range(len(z)) for k in range(groups) if k != z[i]]
    margins = np.array([np.outer(np.eye(groups)[z[i]] - np.eye(groups)[k], x[i]).ravel() for i, k in pairs])
    count, width = margins.shape
    bounds = [(None, None)] * width + [(0, 1)] * count
    gains = linprog([0] * width + [-1] * count, np.hstack([-margins, np.eye(count)]), np.zeros(count), bounds=bounds).x
    return (gains[width:] > 0.5).reshape(len(z), -1).any(axis=1)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("seed", range(30))
def test_separated_rows_are_those_of_a_linear_programme(seed, groups):
    rng = np.random.default_rng(seed)
    level, x = rng.choice(5, 90, p=rng.dirichlet([0.8] * 5)), rng.normal(size=90)
    z = (
        rng.normal(size=(groups, 5))[:, level] + rng.normal(size=(groups, 1)) * x + rng.gumbel(size=(groups, 90))
    ).argmax(0)
    expected = impossible_groups(np.hstack([np.eye(5)[level], np.eye(5)[level] * x[:, None]]), z, groups)
    design = pl.DataFrame({"z": z, "level": level, "x": x}).psw.design(
        "z", psw.interact(psw.factor("level"), "x"), groups=range(groups)
    )
    if expected.all():
        with pytest.raises(psw.FitError, match="overlap"):
            design.fit()
        return
    with pytest.warns(psw.PswWarning, match=f"^{expected.sum()} row") if expected.any() else nullcontext():
        scores = design.propensity().select(cs.starts_with("propensity")).to_numpy()
    assert np.isin(scores[expected], [0, 1]).any(axis=1).all()


def test_three_groups_with_no_common_row():
    frame = simulate(600).with_columns(
        k=pl.when(half="y").then(1 + pl.col("z")).when(pl.col("a") > 0.5).then(2).otherwise("z")
    )
    with pytest.raises(psw.FitError, match="overlap"):
        frame.psw.wate("k", psw.interact("half", "a"), "y", groups=[0, 1, 2])


def test_a_coefficient_that_no_row_bears_on_is_null(toy):
    frame = toy.with_columns(flag=(pl.col("k") == "low") & (pl.col("a") > 1))
    with pytest.warns(psw.PswWarning, match="flag"):
        table = frame.psw.design("k", ["b", "flag"], groups=THREE, model="nested_logit").fit().coefficients
    assert table.filter(term="flag").drop("term").rows() == [("low", float("inf"), None), ("mid", None, None)]


def test_outliers_that_the_warm_start_misses():
    wild = pl.col("z").cum_count().is_in([2, 3, 4, 5, 6, 7])
    assert worst_smd(simulate(70_000).with_columns(a=pl.when(wild).then(9999).otherwise("a")).psw.design("z", X)) < 1e-9


def test_rare_and_missing_levels_among_many_rows():
    frame = simulate(70_000).with_columns(
        g=pl.when(ROW % 97 != 0).then("g"), half=pl.when(ROW.is_between(1, 20)).then(pl.lit("rare")).otherwise("half")
    )
    as_enums = frame.cast({"g": pl.Enum(["north", "south", "west"]), "half": pl.Enum(["rare", "x", "y"])})
    expected = as_enums.psw.design("z", ["g", "half"], missing="indicator", memory_limit="1MB").fit().coefficients
    same(frame.psw.design("z", ["g", "half"], missing="indicator").fit().coefficients, expected)
    assert worst_smd(frame.psw.design("z", ["g", "half"], missing="indicator")) < 1e-9


def test_many_groups_that_are_all_but_separated_are_given_up_by_name():
    rng = np.random.default_rng(188)  # about one seed in a thousand gives coefficients that grow for ever
    rows, numbers = rng.choice([24, 40, 80, 300]), rng.integers(1, 12)
    x = np.hstack([rng.normal(size=(rows, numbers)), rng.random((rows, 3)) < 0.1])
    groups = rng.choice([3, 4])
    pull = x @ rng.normal(size=(5, groups)) * rng.choice([1, 3, 10, 100])
    z = (pull + rng.gumbel(size=(rows, groups))).argmax(axis=1)
    frame = pl.DataFrame(x, schema=list("abcde")).with_columns(z=z)
    with pytest.raises(
        psw.FitError, match=r"'b', 'a' .*separates them.*'b' runs from -2\.09758 to -0\.141828, "
    ) as caught:
        frame.psw.design("z", list("abcde"), groups=[0, 1, 2, 3]).fit()
    assert caught.value.code == "no_overlap"
