"""Many small subgroups, solved together, give what the full solver gives for each."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import ROW, simulate
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._inference import variance
from polars_psw._methods.effects import wate
from polars_psw._numeric.plan import finished
from polars_psw._run.many_small import chunks, stacking
from polars_psw._weights.scores.parametric import ParametricModel

COUNT = 10
KEY = pl.col("key")


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(chunks, "FEWEST_SMALL", 4)
    monkeypatch.setattr(chunks, "WINDOW", 8)
    monkeypatch.setattr("polars_psw._methods.scoring.looked_up.FEWEST_SMALL", 4)
    monkeypatch.setattr("polars_psw._data.selection._MANY_PIECES", 4)


@pytest.fixture
def full_fits(monkeypatch):
    """The heights of the rows that the full solver has been given."""
    heights, fit = [], ParametricModel.fit

    def counted(self, row_weights, terms, source, before):
        heights.append(terms.rows)
        return fit(self, row_weights, terms, source, before)

    monkeypatch.setattr(ParametricModel, "fit", counted)
    return heights


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    key = rng.permutation(np.repeat(np.arange(COUNT), np.geomspace(120, 600, COUNT).astype(int)))
    n = len(key)
    a, b = rng.normal(size=(2, n))
    g = rng.choice(["p", "q", "r"], n)
    return pl.DataFrame(
        {
            "key": key,
            "a": a,
            "b": 1e6 * key + 50 * b,
            "g": np.where((key % 3 == 0) & (g == "p"), "r", g),
            "z": rng.random(n) < 1 / (1 + np.exp(-0.5 * a)),
            "arm": rng.integers(3, size=n),
            "y": a + rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n) * (rng.random(n) > 0.05),
            "copies": rng.integers(4, size=n),
            "gappy": np.where((key < 3) & (rng.random(n) < 0.1), np.nan, rng.normal(size=n)),
            "time": rng.integers(1, 6, n),
        }
    )


def answered(ask):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tables = [table.lazy().collect() for table in ask()]
    return tables, [(warning.message.code, str(warning.message)) for warning in caught]


def agrees_with_the_full_solver(monkeypatch, ask, answer):
    """Returns the codes of the warnings."""
    tables, said = answer
    with monkeypatch.context() as patch:
        patch.setattr(chunks, "FEWEST_SMALL", 10**9)
        patch.setattr("polars_psw._data.selection._MANY_PIECES", 10**9)
        expected, expected_said = answered(ask)
    for table, other in zip(tables, expected, strict=True):
        assert_frame_equal(table, other, rel_tol=1e-9, abs_tol=1e-9)
    assert said == expected_said
    return {code for code, _ in said}


def effect_and_weights(frame, covariates, treatment="z", outcome="y", **options):
    def ask():
        design = frame.psw.design(treatment, covariates, by="key", **options)
        return [design.wate(outcome, "ate"), design.weights()]

    return ask


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ([psw.poly("a", 2), "b", "g"], {}),
        (psw.interact("a", "g"), {"model": "probit"}),
        (["a", "g"], {"treatment": "arm", "groups": [0, 1, 2]}),
        (["a"], {"treatment": "arm", "groups": [0, 1, 2], "model": "nested_logit"}),
        (["a", "g"], {"survey": psw.Survey("w"), "base_weight": pl.col("time") / 3, "frequency": "copies"}),
        (["a"], {"frequency": pl.col("copies") * 1000}),
        (["a", "gappy"], {"missing": "drop", "subset": pl.col("time") > 1}),
        (["a"], {"missing": "drop", "outcome": ["y", "gappy"]}),
    ],
)
def test_easy_subgroups_never_reach_the_full_solver(frame, monkeypatch, full_fits, covariates, options):
    ask = effect_and_weights(frame, covariates, **options)
    answer = answered(ask)
    assert not full_fits
    agrees_with_the_full_solver(monkeypatch, ask, answer)
    assert len(full_fits) >= COUNT


def test_just_those_that_need_care_go_to_the_full_solver(frame, monkeypatch, full_fits):
    a, z = pl.col("a"), pl.col("z")
    awkward = frame.with_columns(
        z=pl.when(KEY == 0).then(a > 0).when(KEY == 1).then(True).when(KEY == 2, g="q").then(False).otherwise(z),
        b=pl.when(KEY == 3).then(0.1).when(KEY == 4).then(2 * a).when(KEY == 5).then(a + 1e-4 * a**2).otherwise("b"),
        g=pl.when(KEY == 6, g="q").then(pl.lit("R")).otherwise("g"),
    )
    ask = effect_and_weights(awkward, ["a", "b", "g"])
    answer = answered(ask)
    assert full_fits == [frame.filter(key=key).height for key in (0, 2, 3, 4, 5, 6)]
    assert agrees_with_the_full_solver(monkeypatch, ask, answer) >= {"no_fit", "separation", "similar_labels"}


@pytest.mark.parametrize(
    ("covariates", "options", "careful"),
    [(["a", "gappy"], {"missing": "indicator"}, 3), (psw.spline("a", 2), {}, COUNT), ("a", {"trim": 0.35}, COUNT)],
)
def test_fills_knots_and_refits_are_each_subgroups_own(frame, monkeypatch, full_fits, covariates, options, careful):
    ask = effect_and_weights(frame, covariates, **options)
    answer = answered(ask)
    assert len(full_fits) == careful
    agrees_with_the_full_solver(monkeypatch, ask, answer)


def test_other_questions_work_on_stacked_fits(frame, monkeypatch):
    def ask():
        design = frame.filter(KEY < 4).psw.design("z", ["a", "g"], by="key")
        return [
            design.fit(3).coefficients,
            design.summary(),
            design.wate("y", augment=True),
            design.survival("time", pl.col("copies") > 0),
            design.recalibrate("spline").weights(),
        ]

    agrees_with_the_full_solver(monkeypatch, ask, answered(ask))


def test_a_bootstrap_agrees_to_the_single_precision_of_its_replicates(frame, monkeypatch):
    def error():
        return frame.filter(KEY < 4).psw.wate("z", "a", "y", by="key", se=psw.Bootstrap(20, seed=1))["std_error"]

    stacked = error()
    monkeypatch.setattr(chunks, "FEWEST_SMALL", 10**9)
    np.testing.assert_allclose(stacked, error(), rtol=1e-6)


def test_balance_is_exact_and_no_digit_depends_on_the_first_question(frame):
    one, other = (frame.psw.design("z", ["a", "b", "g"], by="key") for _ in range(2))
    assert one.balance().filter(estimand="ato")["smd"].abs().max() < 1e-9
    assert_frame_equal(other.fit(3).coefficients, one.fit(3).coefficients, check_exact=True)
    assert_frame_equal(other.wate("y"), one.wate("y"), check_exact=True)


def test_stacks_are_bounded_however_unequal_the_subgroups(frame, monkeypatch):
    shapes, solve = [], stacking.maximise_each

    def watched(stack, family, predictors):
        shapes.append((len(stack.x), stack.x.size, (stack.weight > 0).mean()))
        return solve(stack, family, predictors)

    monkeypatch.setattr(stacking, "maximise_each", watched)
    monkeypatch.setattr(stacking, "STACK_CELLS", 1500)
    frame.psw.wate("z", "a", "y", by="key")
    models, cells, filled = np.array(shapes).T
    assert models.sum() == COUNT > len(shapes)
    assert cells.max() <= 1500
    assert filled.min() >= 2 / 3


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("spill", [None, True, False])
def test_rows_above_the_limit_are_solved_in_bands(frame, monkeypatch, full_fits, spill):
    monkeypatch.setattr(chunks, "LEAST_ROOM", 150_000)
    monkeypatch.setattr(chunks, "SMALL_ROWS", 550)
    options = {"survey": psw.Survey("w"), "missing": "drop", "outcome": ["y", "gappy"]}
    source, limit = (frame, {}) if spill is None else (frame.lazy(), {"spill": spill})
    tables, said = answered(effect_and_weights(source, ["a", "g"], memory_limit="20KB", **limit, **options))
    assert set(full_fits) == {frame.filter(KEY == COUNT - 1, pl.col("w") > 0).height}  # the one large subgroup
    expected, expected_said = answered(effect_and_weights(frame, ["a", "g"], **options))
    assert said == expected_said
    for table, other in zip(tables, expected, strict=True):
        assert_frame_equal(table, other, rel_tol=1e-9, abs_tol=1e-9)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "probit", "base_weight": "w"},
        {"survey": psw.Survey("w", weighted_fit=False), "subset": pl.col("a") < 2},
    ],
    ids=["plain", "probit", "survey"],
)
def test_effects_from_stacks_are_those_of_the_usual_way(frame, monkeypatch, options):
    from_stacks, stacked = [], wate.stacked_effects

    def counted(*arguments):
        found = stacked(*arguments)
        from_stacks.extend(found)
        return found

    monkeypatch.setattr(wate, "stacked_effects", counted)
    steep = frame.with_columns(
        z=pl.when(KEY == 9).then(pl.col("a") + pl.col("w") > 1.2).otherwise("z"),
        sick=pl.col("y") > 1,
        cost=pl.col("y").exp(),
    )

    def ask():
        design = steep.psw.design("z", ["a", "b", "g"], by="key", **options)
        return [
            design.wate("y", ["unweighted", "ato", "att", psw.clipped(0.3), psw.trimmed(0.25, "atm")], se="sandwich"),
            design.wate("y", "ate", level=0.9),
            design.wate(["cost", "sick"], "aten", scale="ratio"),
            design.wate("sick"),
            design.wate(pl.lit(2.5)).select("estimate"),
        ]

    answer = answered(ask)
    assert 2 * COUNT < len(from_stacks) < 4 * COUNT
    assert "poor_overlap" in agrees_with_the_full_solver(monkeypatch, ask, answer)
    assert any("corrected" in table["se_method"] for table in answer[0][:4])


@pytest.mark.parametrize(
    ("covariates", "options", "step"),
    [
        (["a", "b"], {"trim": "optimal"}, None),
        ([psw.spline("a", 3), "g"], {"trim": 0.1, "base_weight": "w"}, None),
        (["a", "gappy", "patchy"], {"missing": "indicator", "subset": pl.col("b") < 1.5}, None),
        (["a", "gappy"], {"missing": "drop", "model": "probit"}, None),
        (["a", "b"], {}, "spline"),
        (["a", "b"], {"frequency": 1 + pl.col("psu")}, "deciles"),
        ([psw.poly("year", 3), "far"], {}, None),
    ],
)
def test_weights_that_are_looked_up_are_each_subgroups_own(monkeypatch, covariates, options, step):
    rows = simulate(2400, 3).with_columns(
        key=ROW % 6,
        gappy=pl.when(ROW % 11 > 0, ROW % 6 < 4).then("b").when(ROW % 6 >= 4).then("b"),
        patchy=pl.when(ROW % 7 > 0).then("g"),
        year=2000 + pl.col("a"),
        far=1e9 + pl.col("b"),
    )
    design = psw.Design(rows, "z", covariates, by="key", **options)
    design = design.recalibrate(step) if step else design
    with warnings.catch_warnings(action="ignore"):
        together = design.weights("ate")
        monkeypatch.setattr("polars_psw._methods.scoring.looked_up.FEWEST_SMALL", 10**9)
        assert_frame_equal(together, design.weights("ate"), rel_tol=1e-11, abs_tol=0)


def test_a_subclass_of_a_model_is_not_stacked_unless_it_says_so(frame, monkeypatch):
    fitted = []

    class Penalised(ParametricModel):
        def fit(self, *arguments):
            fitted.append(self)
            return super().fit(*arguments)

    monkeypatch.setattr("polars_psw._weights.fitting.ParametricModel", Penalised)
    frame.psw.wate("z", ["a", "b"], "y", by="key")
    assert len(fitted) == COUNT


@pytest.mark.parametrize(
    "options",
    [
        {"trim": 0.1},
        {"trim": "optimal"},
        {"trim": 0.1, "model": "probit", "survey": psw.Survey("w")},
        {"trim": "optimal", "survey": psw.Survey("w"), "base_weight": pl.col("time") / 3},
    ],
)
def test_trims_are_refitted_in_stacks(frame, monkeypatch, full_fits, options):
    steep = frame.with_columns(z=pl.col("y") > 0)

    def ask():
        return [steep.psw.wate("z", ["a", "b"], "y", ["ato", "ate"], by="key", **options)]

    answer = answered(ask)
    assert answer[0][0]["n_excluded"].min() > 0
    assert len(full_fits) < COUNT
    agrees_with_the_full_solver(monkeypatch, ask, answer)


def test_corrected_errors_come_from_stacks(frame, monkeypatch):
    from_stacks, stacked = [], wate.stacked_effects
    monkeypatch.setattr(wate, "stacked_effects", lambda *given: from_stacks.append(stacked(*given)) or from_stacks[-1])

    def ask():
        return [frame.psw.wate("z", ["a", "g"], "y", ["unweighted", "ato", "att"], by="key", se="corrected")]

    answer = answered(ask)
    assert sum(map(len, from_stacks)) > COUNT / 2
    assert set(answer[0][0]["se_method"]) == {"corrected"}
    agrees_with_the_full_solver(monkeypatch, ask, answer)


@pytest.mark.parametrize("se", ["sandwich", "corrected", "auto"])
@pytest.mark.parametrize("cluster", ["pair", ["pair", "visit"]])
def test_clusters_of_other_subgroups_change_nothing(frame, monkeypatch, se, cluster):
    rows = frame.sort("key").with_columns(pair=ROW // 2, visit=ROW % 900)

    def ask():
        design = rows.psw.design("z", ["a", "g"], by="key", cluster=cluster)
        overall = rows.psw.design("z", ["a", "g"], cluster=cluster)
        return [
            design.wate("y", se=se),
            design.rmst("time", pl.col("copies") > 0, horizon=4, se=se),
            design.survival("time", pl.col("copies") > 0, se=se),
            overall.subgroups("key").wate("y", se=se),
        ]

    tables, said = answered(ask)
    monkeypatch.setattr(variance, "of_subgroup", lambda design, _: finished(design))
    expected, expected_said = answered(ask)
    assert said == expected_said
    for table, other in zip(tables, expected, strict=True):
        assert_frame_equal(table, other, rel_tol=1e-9, abs_tol=1e-9)
