"""The small-sample correction, against oracles that share no code with it."""

import tracemalloc
import warnings

import numpy as np
import polars as pl
import pytest
from helpers import THREE, X, influence, same, simulate
from scipy import special, stats
from sklearn.dummy import DummyClassifier
from statsmodels.stats.proportion import confint_proportions_2indep

import polars_psw as psw
from polars_psw._inference.corrections import rows as row_correction

ROWS = simulate(120, seed=3).with_columns(site=pl.int_range(pl.len()) % 8, f=1 + pl.int_range(pl.len()) % 3)
QUESTIONS = {
    "effects": lambda design, se: design.wate(["y", "yes"], ["ato", "att"], se=se),
    "augmented": lambda design, se: design.wate("y", augment=True, se=se),
    "recalibrated": lambda design, se: design.recalibrate("spline").wate("y", se=se),
    "curve": lambda design, se: design.survival("time", "event", times=[3, 8], se=se),
    "hazard": lambda design, se: design.hazard_ratio("time", "event", se=se),
}


def width(table):
    return (table["conf_high"] - table["conf_low"]).to_numpy()


def codes(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    return {found.message.code for found in caught}


def test_a_curve_is_corrected_as_the_mean_of_its_indicator_is():
    frame = ROWS.with_columns(event=True, alive=2.0 * (pl.col("time") > 5))
    for options in ({}, {"cluster": "site"}):
        design = frame.psw.design("z", X, **options)
        curve = design.survival("time", "event", times=5, se="corrected").filter(group=1)
        mean = frame.with_columns(pl.col("alive") * pl.col("z")).psw.wate("z", X, "alive", se="corrected", **options)
        assert curve["std_error"].item() == pytest.approx(mean["std_error"].item() / 2, rel=1e-6)


def test_a_clustered_curve_holds_no_array_of_clusters_by_times():
    frame = simulate(8000).with_columns(pair=pl.int_range(8000) // 2, time=pl.int_range(8000).shuffle(0) + 1)
    design = frame.psw.design("z", X, cluster="pair")
    tracemalloc.start()
    try:
        times = design.survival("time", "event")["time"].n_unique()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4000 * times * 8 / 4


@pytest.mark.slow
def test_three_groups_by_hand():
    frame = ROWS.head(45)
    design = frame.psw.design("k", ["a"], groups=THREE)
    d = influence(
        frame, lambda f: f.psw.wate("k", ["a"], "y", groups=THREE, base_weight="nudge", se="fixed"), np.arange(45)
    )
    e = design.propensity().select("propensity_mid", "propensity_high").to_numpy()
    x, z = frame.select(pl.lit(1.0), "a").to_numpy(), np.array([THREE.index(k) for k in frame["k"]])
    parts = [np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row)) for p, row in zip(e, x, strict=True)]
    left = np.array([np.linalg.det(sum(parts) - part) for part in parts]) / np.linalg.det(sum(parts))
    w = design.weights()["balancing_weight"].to_numpy()
    a = w / np.bincount(z, w)[z]
    found = design.wate("y", se="corrected")
    assert found["std_error"].to_numpy() == pytest.approx(np.sqrt(1 / (left * (1 - a)) @ d**2), rel=1e-6)
    pairs = [a[(z == 0) | (z == group)] for group in (1, 2)]
    assert found["df"].to_list() == [int((own**2).sum() ** 2 / (own**4).sum()) for own in pairs]


def test_clusters_by_one_newton_step():
    x, z, y, site = ROWS.select(pl.lit(1.0), "a", "b").to_numpy(), *(ROWS[c].to_numpy() for c in ("z", "y", "site"))
    design = ROWS.psw.design("z", ["a", "b"], cluster="site")
    e = design.propensity()["propensity"].to_numpy()
    w, v, groups = np.where(z, 1 - e, e), e * (1 - e), np.eye(2)[z]
    errors = groups * (y - (np.bincount(z, w * y) / np.bincount(z, w))[z])[:, None]
    equations = np.hstack([x * (z - e)[:, None], errors * w[:, None]])

    def change(cluster, rows):
        by_means = [(errors.T * (2 * z - 1) * v * rows) @ x, np.diag((w * rows) @ groups)]
        jacobian = np.block([[(x.T * v * rows) @ x, np.zeros((3, 2))], by_means])
        return np.diff(np.linalg.solve(jacobian, equations[site == cluster].sum(axis=0))[3:]).item()

    expected = np.sqrt(sum(abs(change(c, site >= 0) * change(c, site != c)) for c in range(8)))
    assert design.wate("y", se="corrected")["std_error"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("question", ["augmented", "recalibrated", "hazard"])
def test_clusters_against_leaving_each_out(question):
    frame = simulate(400, seed=1).with_columns(site=pl.int_range(pl.len()) % 6)
    scale = np.log if question == "hazard" else np.asarray

    def ask(rows, se="fixed", **options):
        return QUESTIONS[question](rows.psw.design("z", ["a", "b"], **options), se)

    found = ask(frame, "corrected", cluster="site").row(0, named=True)
    unit = found["estimate"] if question == "hazard" else 1
    d = influence(frame, lambda rows: ask(rows, base_weight="nudge"), frame["site"].to_numpy())[:, 0] / unit
    without = np.array([ask(frame.filter(pl.col("site") != c))["estimate"].item() for c in range(6)])
    expected = np.sqrt(np.abs(d * (scale(found["estimate"]) - scale(without))).sum())
    assert found["std_error"] / unit == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}])
@pytest.mark.parametrize("question", ["effects", "augmented", "curve", "hazard"])
def test_counts_are_repeated_rows(question, options):
    repeated = ROWS[np.repeat(np.arange(ROWS.height), ROWS["f"])]
    ask = QUESTIONS[question]
    counted = ask(ROWS.psw.design("z", X, frequency="f", **options), "corrected")
    same(counted, ask(repeated.psw.design("z", X, **options), "corrected"), 1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}])
@pytest.mark.parametrize("question", ["augmented", "curve"])
def test_streamed_rows_give_the_same(question, options):
    frame = simulate(2500).with_columns(site=pl.int_range(pl.len()) % 7)
    streamed = frame.lazy().psw.design("z", X, memory_limit=20_000, **options)
    same(
        QUESTIONS[question](streamed, "corrected"),
        QUESTIONS[question](frame.psw.design("z", X, **options), "corrected"),
        1e-6,
    )


@pytest.mark.parametrize("products", [0, 1 << 24])
def test_auto_decides_row_by_row(monkeypatch, products):
    monkeypatch.setattr(row_correction, "_FEW_PRODUCTS", products)  # with 0, by way of the bound
    frame = simulate(440, seed=2).with_columns(small=pl.int_range(pl.len()) < 40)
    design = frame.psw.design("z", X, by="small")
    auto, plain, corrected = (design.wate("y", se=se) for se in ("auto", "sandwich", "corrected"))
    assert (width(corrected) > 1.1 * width(plain)).tolist() == [False, True]
    same(auto, pl.concat([plain[0], corrected[1]]))


def test_few_events_get_newcombes_interval():
    frame = pl.DataFrame({"z": np.arange(300) < 30}).with_columns(y=pl.int_range(300) % 50 == 49)
    design = frame.psw.design("z", [])
    found = design.wate("y").row(0, named=True)
    assert (found["conf_low"], found["conf_high"]) == pytest.approx(
        confint_proportions_2indep(0, 30, 6, 270, "newcomb")
    )
    assert (found["se_method"], found["df"]) == ("corrected", None)
    at_its_level = design.wate("y", se="corrected", level=1 - found["p_value"])
    assert at_its_level["conf_high"].item() == pytest.approx(0, abs=1e-9)


def test_outside_scores_have_no_leverage():
    frame = ROWS.head(20).with_columns(e=0.5)
    found = frame.psw.wate("z", None, "y", score="e", se="corrected")
    groups = [frame.filter(z=z)["y"].to_numpy() for z in (1, 0)]
    assert found["estimate"].item() / found["std_error"].item() == pytest.approx(
        stats.ttest_ind(*groups, equal_var=False).statistic
    )


def test_a_separated_row_leaves_the_error_as_it_was():
    frame = ROWS.with_columns(rare=pl.int_range(pl.len()) == 0)
    with pytest.warns(psw.PswWarning, match="told apart"):
        found = frame.psw.wate("z", [*X, "rare"], "y", ["ato", "ate"], se="corrected")
    assert found["std_error"][0] == pytest.approx(frame[1:].psw.wate("z", X, "y", se="corrected")["std_error"].item())
    assert found["std_error"][1] < 2 * found["std_error"][0]


def test_a_surveys_design_is_never_corrected():
    design = ROWS.lazy().psw.design("z", X, survey=psw.Survey("w", strata="stratum", psu="psu"))
    same(design.wate("y"), design.wate("y", se="sandwich"))
    with pytest.raises(psw.DataError, match="strata"):
        design.wate("y", se="corrected")


def test_the_warnings():
    rng = np.random.default_rng(0)
    a = rng.normal(size=3000)
    frame = pl.DataFrame({"a": a, "y": a + rng.normal(size=3000)}).with_columns(
        poor=rng.random(3000) < special.expit(2.5 * a), rare=rng.random(3000) < special.expit(1.3 * a - 4.5)
    )
    assert codes(lambda: frame.psw.wate("poor", "a", "y", "ate")) == {"poor_overlap"}
    assert not codes(lambda: frame.psw.wate("poor", "a", "y", ["ato", "atm", psw.trimmed(0.1)]))
    assert not codes(lambda: frame.psw.wate("rare", "a", "y", "att"))
    heavy = ROWS.with_columns(w=1 + 500 * (pl.int_range(pl.len()) == 0))
    assert codes(lambda: heavy.psw.wate("z", [], "y", base_weight="w")) == {"few_units"}
    learned = ROWS.psw.design("z", X, model=psw.Learner(DummyClassifier()))
    assert codes(lambda: learned.wate("y")) == {"learned_imbalance"}
    assert not codes(lambda: learned.wate("y", augment=True))
