"""Rare flags are held sparse, and give what dense columns give."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._data.encoding import encoding, rare_flags, term_learner
from polars_psw._numeric.solver import escape

pytestmark = pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
N = 1500
FLAGS = [f"f{i}" for i in range(8)]
ODD = ["twin", "never", "either", "treated_only", "control_only", "late", "text"]
TERMS = [*FLAGS[:4], "age", "region", *FLAGS[4:], *ODD, "common"]
TYPES = [pl.Boolean, pl.Int8, pl.UInt64, pl.Float32, pl.Float64, pl.Int128, pl.Boolean, pl.UInt8]


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(0)
    row, age = np.arange(N), rng.normal(50, 10, N)
    flags = rng.random((8, N)) < np.geomspace(0.02, 0.06, 8)[:, None]
    flags[2] &= ~flags[1]
    z = rng.logistic(size=N) + (age - 50) / 20 + flags[7] > 0
    frame = pl.DataFrame(
        {name: pl.Series(flag).cast(dtype) for name, flag, dtype in zip(FLAGS, flags, TYPES, strict=True)}
        | {"twin": flags[0], "never": row < 0, "either": flags[1] | flags[2]}
        | {"treated_only": z & (row < 9), "control_only": ~z & (row > N - 9)}
        | {"late": np.where(row == N - 1, 7, row % 31 == 0), "text": np.where(row % 29 == 0, "Y", "N")}
        | {"age": age, "region": rng.choice(["a", "b", "c"], N), "common": rng.random(N) < 0.5}
        | {"z": z, "arm": rng.integers(3, size=N), "half": row % 2, "y": z + flags[3] + rng.normal(size=N)}
        | {"time": rng.exponential(size=N).round(1), "event": rng.random(N) < 0.7}
    )
    return frame.with_columns(pl.Series(f"r{i}", rng.uniform(0.5, 1.5, N)) for i in range(3))


@pytest.fixture
def both_ways(monkeypatch):
    """Gives an answer with sparse flags and then with dense ones, and how many columns were searched."""

    def answers(ask):
        searched = set()
        search = rare_flags._search
        monkeypatch.setattr(rare_flags, "_search", lambda batch, keys: searched.update(keys) or search(batch, keys))
        monkeypatch.setattr(rare_flags, "FEWEST_FLAGS", 4)
        monkeypatch.setattr(rare_flags, "_LONG", 1000)
        monkeypatch.setattr(encoding, "FEWEST_FLAGS", 4)
        monkeypatch.setattr(term_learner, "FEWEST_CELLS", 0)
        held_sparse = ask()
        count = len(searched)
        monkeypatch.setattr(rare_flags, "FEWEST_FLAGS", 10**9)
        searched.clear()
        held_dense = ask()
        assert count
        assert not searched
        return held_sparse, held_dense, count

    return answers


def assert_same(left, right):
    for one, other in zip(left, right, strict=True):
        assert_frame_equal(one.lazy().collect(), other.lazy().collect(), rel_tol=1e-9, abs_tol=1e-9)


def effect_and_balance(design):
    return [design.wate("y", ["ato", "ate"]).lazy().collect(), design.balance().lazy().collect()]


@pytest.mark.parametrize(
    "options",
    [
        {"by": "half"},
        {"trim": 0.2},
        {"subset": pl.col("age") > 45, "model": "probit"},
        {"survey": psw.Survey(pl.lit(1), replicates=["r0", "r1", "r2"], method="bootstrap")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options(claims, both_ways, options):
    assert_same(*both_ways(lambda: effect_and_balance(claims.psw.design("z", TERMS, **options)))[:2])


def test_questions(claims, both_ways):
    def ask():
        design = claims.psw.design("z", TERMS)
        return [
            design.weights(),
            design.balance(ks=True),
            design.wate("y", augment=True),
            design.survival("time", "event"),
            design.recalibrate().wate("y"),
            claims.psw.wate("arm", TERMS, "y", groups=[0, 1, 2]),
            claims.psw.match("z", ["age", *FLAGS]),
        ]

    assert_same(*both_ways(ask)[:2])


def test_bootstrap(claims, both_ways):
    held_sparse, held_dense, _ = both_ways(lambda: claims.psw.wate("z", TERMS, "y", se=psw.Bootstrap(3, seed=1)))
    assert_frame_equal(held_sparse, held_dense, rel_tol=1e-6)  # replicates are refitted in single precision


def test_products_with_factors_and_numbers(claims, both_ways):
    terms = [psw.interact(["region", "age", "f7"], FLAGS[4:7]), psw.poly("f0", 2), psw.factor("f1"), "f3"]
    assert_same(*both_ways(lambda: effect_and_balance(claims.psw.design("z", terms)))[:2])


def test_flags_of_a_later_question(claims, both_ways):
    def ask():
        design = claims.psw.design("z", "age")
        return [design.wate("y"), design.balance(covariates=TERMS)]

    assert_same(*both_ways(ask)[:2])


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_missing_values(claims, both_ways, missing):
    row = pl.int_range(N)
    gappy = claims.with_columns(
        *(pl.when(row % 97 != i).then(name) for i, name in enumerate(["f0", "f1", "f7", "text", "age"])),
        f4=pl.when(row % 89 != 0).then("f4").otherwise(np.nan),
    )

    def ask():
        design, fewer = (gappy.psw.design("z", terms, missing=missing) for terms in (TERMS, "age"))
        return [design.wate("y"), design.balance(ks=True), fewer.balance(covariates=TERMS, ks=True)]

    assert_same(*both_ways(ask)[:2])


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("source", ["spilled", "read again", "partitions"])
def test_sources(claims, both_ways, source):
    def ask():
        with ThreadPoolExecutor(1) as executor:
            parts = psw.Partitions([part.lazy() for part in claims.iter_slices(N // 2)], executor)
            frame = parts if source == "partitions" else claims.lazy()
            terms = [term for term in TERMS if source == "spilled" or "only" not in term]  # separation costs passes
            design = psw.Design(frame, "z", terms, memory_limit="50KB", spill=source != "read again")
            return [design.wate("y").collect()]

    held_sparse, held_dense, searched = both_ways(ask)
    assert_same(held_sparse, held_dense)
    assert searched == len(FLAGS) + (5 if source == "spilled" else 3)  # not "late", whose last value is 7, nor "common"


def test_no_read_is_added(claims, both_ways):
    def reads():
        heights = []
        query = claims.lazy().map_batches(lambda part: heights.append(part.height) or part, streamable=True)
        query.psw.wate("z", ["age", *FLAGS], "y", memory_limit="50KB", spill=False).collect()
        return sum(heights) / N

    held_sparse, held_dense, _ = both_ways(reads)
    assert 1 < held_sparse <= held_dense


def leaves(value):
    if isinstance(value, dict):
        value = [item for item in value.items() if item[0] not in ("checksum", "fitted_at")]
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list | tuple) else [value]


def test_the_model_is_the_same(claims, both_ways, tmp_path):
    def saved():
        model = claims.psw.design("z", TERMS).fit()
        model.save(tmp_path / "model.json")
        return model, json.loads((tmp_path / "model.json").read_text())

    (model, file), (dense_model, dense_file), _ = both_ways(saved)
    assert model.dropped == dense_model.dropped == ["twin", "never", "either"]
    assert_same([model.coefficients], [dense_model.coefficients])
    for leaf, other in zip(leaves(file), leaves(dense_file), strict=True):
        if isinstance(other, float) and abs(other) > 745:  # stands for infinity, and depends on the solver's path
            assert leaf * np.sign(other) > 745
        else:
            assert leaf == (pytest.approx(other, rel=1e-9, abs=1e-9) if isinstance(other, float) else other)
    assert claims.filter("treated_only").select(model.propensity())["propensity"].unique().to_list() == [1.0]


def test_a_leap_reaches_the_same_limit_in_fewer_steps(claims, monkeypatch):
    plain = claims.psw.design("z", TERMS)
    weights, steps = plain.weights(), plain.fit().iterations
    monkeypatch.setattr(escape, "WIDE", 0)
    leaping = claims.psw.design("z", TERMS)
    assert_same([leaping.weights()], [weights])
    assert leaping.fit().iterations < steps
