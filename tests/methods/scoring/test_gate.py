"""`model.check` stops broken feeds, and lets fresh rows from the fitted population pass."""

import numpy as np
import polars as pl
import pytest
from helpers import ROW, fails, same

import polars_psw as psw

TERMS = ["age", "income", "visits", "rare", "flag", "answer", "region", "gappy", "dose"]


def population(n, seed, flags=0):
    rng = np.random.default_rng(seed)
    age, income = rng.normal(55, 12, n).round(), rng.lognormal(10, 1, n).round()
    frame = pl.DataFrame(
        {
            "z": rng.logistic(size=n) < (age - 55) / 20 + income / 1e5 - 0.5,
            "age": age,
            "income": income,
            "visits": rng.negative_binomial(0.05, 0.4, n),
            "rare": (rng.random(n) < 0.02).astype(np.int8),
            "flag": rng.random(n) < 0.03,
            "answer": np.where(rng.random(n) < 0.02, "yes", "no"),
            "region": rng.choice(["north", "south", "west"], n, p=[0.8, 0.17, 0.03]),
            "gappy": np.where(rng.random(n) < 0.7, np.nan, rng.standard_t(4, n)),
            "dose": rng.choice([0.1, 0.2, 0.3], n),
            "site": rng.integers(3, size=n),
        }
    )
    if not flags:
        return frame
    shares = np.geomspace(0.0002, 0.02, flags)
    return frame.hstack(
        pl.DataFrame((rng.random((n, flags)) < shares).astype(np.int8), [f"f{i}" for i in range(flags)])
    )


def fitted(frame, terms=TERMS, **options):
    return psw.Design(frame, "z", terms, missing="indicator", **options).fit()


@pytest.fixture(scope="module", params=[None, "site"])
def model(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("gate") / "model.json"
    fitted(population(6000, 0), by=request.param).save(path)
    return psw.PropensityModel.load(path)


def sometimes(name, value):
    return pl.when(ROW % 1000 == 0).then(value).otherwise(name).alias(name)


@pytest.mark.parametrize(
    ("broken", "finding"),
    [
        (pl.lit(None).alias("age"), "is missing in 100.0%"),
        (pl.col("age") + 6, "has an smd of"),
        (pl.col("age").mean(), "has one value throughout"),
        (pl.col("income").mean().round(), "has one value throughout"),
        (pl.col("rare") * 0, "has one value throughout"),
        (pl.lit("no").alias("answer"), "has one value throughout"),
        (pl.col("flag").cast(pl.Int8) * 9, "was a flag of 0 and 1, but now runs from 0 to 9"),
        (pl.col("rare") * 2, "was a flag of 0 and 1"),
        (sometimes("rare", -1), "was a flag of 0 and 1"),
        (sometimes("age", 999), "has wild values"),
        (sometimes("age", -999), "has wild values"),
        (sometimes("income", 99_999_999), "has wild values"),
    ],
)
def test_a_broken_feed_is_stopped(model, broken, finding):
    with fails("drift", f"max_drift=0.25.*'{broken.meta.output_name()}' {finding}"):
        model.check(population(4000, 1).with_columns(broken).lazy(), max_drift=0.25)


def test_an_absent_column_is_stopped_in_any_number_of_rows(model):
    with fails("drift", "'gappy' is absent"):
        model.check(population(1, 1).drop("gappy"), max_drift=0.25)


def test_a_flag_that_died_in_one_subgroup():
    model = fitted(population(9000, 0), by="site")
    with fails("drift", "where site=1, 'flag' has one value"):
        model.check(population(9000, 1).with_columns(pl.col("flag") & (pl.col("site") != 1)), max_drift=0.25)


def test_sound_rows_give_the_table_of_drift(model):
    frame = population(4000, 1)
    same(model.check(frame, max_drift=0.25), model.drift(frame))
    same(model.check(frame.lazy(), max_drift=0.25).collect(), model.drift(frame))


@pytest.mark.parametrize("dose", ["dose", psw.factor("dose")])
@pytest.mark.parametrize(("before", "now"), [(pl.Float32, pl.Float64), (pl.Float64, pl.Float32)])
def test_another_width_of_float_is_no_drift(dose, before, now):
    frame = population(600, 0).with_columns(fixed=0.7, part=pl.col("site") + 0.1)
    first, second = (frame.cast(dict.fromkeys(["dose", "fixed", "part"], dtype)) for dtype in (before, now))
    model = fitted(first, [dose, "fixed"], by="part")
    table = model.check(second, max_drift=0.01)
    assert table["outside_share"].max() == 0
    assert table["smd"].abs().max() < 1e-5
    same(second.select(model.propensity()), first.select(model.propensity()), 1e-5)


def passes(model, frame):
    try:
        model.check(frame, max_drift=0.25)
    except psw.DataError as error:
        print(error)
        return False
    return True


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize(("before", "now"), [(150, 3000), (1000, 20), (3000, 100), (3000, 3000)])
@pytest.mark.parametrize("by", [None, "site"])
def test_fresh_samples_pass(before, now, by):
    models = [fitted(population(before * (3 if by else 1), seed), by=by) for seed in range(20)]
    assert sum(passes(models[seed % 20], population(now, 100 + seed)) for seed in range(200)) >= 198


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
def test_fresh_samples_pass_with_many_rare_flags():
    frame = population(20_000, 0, flags=2000)
    model = fitted(frame, ["age", *frame.columns[-2000:]])
    assert all(passes(model, population(n, seed, flags=2000)) for seed, n in enumerate([50, 200, 1000, 5000] * 2, 1))
