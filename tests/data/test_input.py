"""Awkward input gives the right answer, or an error that names the cause."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow.dataset
import pytest
from helpers import ROW, THREE, X, numbers, same, worst_smd

import polars_psw as psw


def answer(frame, covariates=X, **options):
    return numbers(frame.psw.wate("z", covariates, "y", **options))


def recoded(frame, no, yes, dtype=None):
    return frame.with_columns(pl.col("z").replace_strict({0: no, 1: yes}, return_dtype=dtype))


def holed(frame, column, hole=None, rows=(3, 8)):
    return frame.with_columns(pl.when(ROW.is_in(rows)).then(hole).otherwise(column).alias(column))


@pytest.mark.parametrize(
    ("no", "yes", "dtype"),
    [
        (False, True, None),
        (0, 1, pl.Float32),
        ("FALSE", "true", pl.Categorical),
        ("no", "Yes", pl.Enum(["Yes", "no"])),
        ("0", "1", None),
        (0, 1, pl.Decimal(3, 1)),
    ],
)
def test_plain_codings(toy, no, yes, dtype):
    frame = recoded(toy, no, yes, dtype)
    table = frame.psw.wate("z", X, "y")
    same(numbers(table), answer(toy))
    assert table.select("group", "reference").row(0) == (yes, no)
    assert table.schema["group"] == frame.schema["z"]


def test_one_word_in_several_cases(toy):
    frame = recoded(toy, "no", "yes").with_columns(
        z=pl.when(ROW % 5 == 0).then(pl.col("z").str.to_uppercase()).otherwise("z")
    )
    same(answer(frame), answer(toy))


@pytest.mark.parametrize(
    ("no", "yes"), [(2, 1), (-1, 1), ("drug", "a placebo"), (datetime.date(2020, 1, 1), datetime.date(2019, 1, 1))]
)
def test_other_codings_need_treated(toy, no, yes):
    with pytest.raises(psw.DataError, match="never guessed"):
        answer(recoded(toy, no, yes))
    same(answer(recoded(toy, no, yes), treated=yes), answer(toy))
    same(answer(recoded(toy, no, yes), groups=[no, yes]), answer(toy))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: holed(f, "z", 9), {"treated": 1}, r"two values.*9 \(2 rows\)"),
        (lambda f: holed(f, "z", 9), {"groups": [0, 1]}, "9 is not"),
        (lambda f: f, {"groups": [0, 1, 2]}, "lists 2, which no row has"),
        (lambda f: f, {"treated": "1"}, "treated='1' is not a value"),
        (lambda f: f.clear(), {}, "empty"),
        (lambda f: f.filter(z=1), {}, "two groups"),
        (lambda f: f, {"subset": pl.col("a") > 99}, "subset"),
        (lambda f: holed(holed(f, "g"), "y", float("nan"), [1]), {}, r"'g' \(2 rows\), 'y' \(1 row\)"),
        (lambda f: holed(f, "a", float("inf")), {"missing": "drop"}, "infinities in 'a'"),
        (lambda f: holed(f, "y", -float("inf")), {"missing": "indicator"}, "infinities in 'y'"),
        (lambda f: f.with_columns(a=pl.when(z=0).then("a")), {"missing": "drop"}, "no row with z=1 is left"),
        (lambda f: f.with_columns(y=None), {"missing": "drop"}, "no row with z=0 is left"),
        (lambda f: holed(f, "w"), {"survey": psw.Survey("w"), "missing": "drop"}, "'w' has 2 rows with null"),
        (lambda f: holed(f, "w", -2.0), {"base_weight": "w"}, "'w' has 2 rows with -2"),
        (lambda f: f.with_columns(w=0), {"survey": psw.Survey("w")}, "weight above 0"),
        (lambda f: holed(f, "stratum"), {"survey": psw.Survey("w", strata="stratum"), "missing": "drop"}, "'stratum'"),
        (lambda f: holed(f, "psu"), {"cluster": "psu"}, "'psu'"),
        (lambda f: f.with_columns(psu=1), {"cluster": "psu"}, "two or more clusters"),
        (lambda f: f, {"score": "w"}, "between 0 and 1, but 'w'"),
        (lambda f: f, {"score": pl.col("z") * 0.0, "estimand": "ate"}, "infinite"),
        (lambda f: f.with_columns(pl.col("a").round(1).cast(pl.String)), {}, "'a' is text, but holds numbers"),
        (lambda f: f, {"scale": "odds_ratio"}, "between 0 and 1, but 'y'"),
        (lambda f: f.with_columns(pl.col("y") - 50), {"scale": "ratio"}, "above 0"),
        (lambda f: f, {"estimand": psw.Estimand("odd", lambda e: e - 0.5)}, "'odd' is negative"),
        (lambda f: holed(f, "w"), {"estimand": psw.Estimand("odd", lambda e: pl.col("w"))}, "'odd' is null"),
        (lambda f: f, {"estimand": psw.focal(7)}, "names no group"),
    ],
)
def test_faults_in_values_fail_on_collection(toy, change, options, message):
    frame = change(toy)
    query = frame.lazy().psw.wate("z", X, "y", **options)
    for ask in (query.collect, lambda: frame.psw.wate("z", X, "y", **options)):
        with pytest.raises(psw.DataError, match=message):
            ask()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.psw.design("Z", X), "Did you mean 'z'"),
        (lambda f: f.psw.design("z", [pl.col("age") ** 2]), "'age'"),
        (lambda f: f.psw.design("z", ["z", "a"]), "cannot also be a covariate"),
        (lambda f: f.psw.design("z"), "needs covariates"),
        (lambda f: f.psw.design("z", pl.col("a").drop_nulls()), "a value for each row"),
        (lambda f: f.psw.design("z", cs.starts_with("nothing")), "selects no column"),
        (lambda f: f.psw.design("z", pl.concat_list("a", "b")), "numeric or Boolean"),
        (lambda f: f.psw.design("z", psw.spline("g")), "'g' is String"),
        (lambda f: f.psw.design("z", X, subset="a"), "Boolean"),
        (lambda f: f.psw.design("z", X, missing="ignore"), "missing must be"),
        (lambda f: f.psw.design("z", X, trim=0.5), "trim"),
        (lambda f: f.psw.design("z", X, memory_limit="lots"), "memory_limit"),
        (lambda f: f.psw.design("z", X, score="w", model="probit"), "no effect"),
        (lambda f: f.psw.design("z", X, cluster="g", survey=psw.Survey("w", psu="psu")), "cluster cannot"),
        (lambda f: f.psw.design("k", X, groups=THREE, model="probit"), "two groups"),
        (lambda f: f.psw.design("k", X, groups=THREE, treated="low"), "conflicts"),
        (lambda f: f.psw.design("k", X, groups=THREE, score="w"), "3 columns"),
        (lambda f: f.psw.wate("k", X, "y", "att", groups=THREE), "psw.focal"),
        (lambda f: f.psw.wate("z", X, "a"), "cannot also be a covariate"),
        (lambda f: f.psw.wate("z", [psw.poly("y")], pl.col("y") > 0), "cannot also be a covariate"),
        (lambda f: f.psw.wate("z", X, "y", base_weight="half"), "'half' is String"),
        (lambda f: f.psw.wate("z", X, "y", "atx"), "estimand must be"),
        (lambda f: f.psw.wate("z", X, "y", level=95), "level"),
        (lambda f: f.psw.wate("z", X, "y", se="bootstrap"), "psw.Bootstrap"),
        (lambda f: f.psw.wate("z", X, "y", score="w", se="sandwich"), "score="),
        (lambda f: f.psw.wate("z", X, "y", psw.Estimand("m", lambda e: e / e.mean())), "row by row"),
        (lambda f: f.psw.wate("z", X, "y", psw.Estimand("m", lambda e: e * pl.col("nope"))), "'nope'"),
        (lambda f: f.psw.wate("z", X, "y", ["ato", psw.Estimand("ato", lambda e: e)]), "Two different"),
        (lambda f: f.psw.wate("z", X, "y", by=pl.col("half").alias("group")), "Rename"),
        (lambda f: f.psw.weights("z", X, name="a"), "name="),
        (lambda f: f.psw.propensity("z", X).psw.weights("z", X), "score_name=None"),
        (lambda f: psw.Design("people.csv", "z", X), "psw.scan"),
    ],
)
def test_bad_arguments_fail_at_the_call(toy, call, message):
    with pytest.raises(psw.DataError, match=message):
        call(pl.defer(lambda: 1 / 0, schema=toy.schema))


def test_unknown_options_are_not_accepted(toy):
    with pytest.raises(TypeError, match="penalty"):
        toy.psw.wate("z", X, "y", penalty=1)


@pytest.mark.parametrize(
    ("column", "hole"), [("a", None), ("a", float("nan")), ("g", None), ("z", None), ("y", float("nan"))]
)
def test_dropping_equals_filtering(toy, column, hole):
    table = holed(toy, column, hole).psw.wate("z", X, "y", missing="drop")
    same(numbers(table), answer(toy.filter(~ROW.is_in([3, 8]))))
    assert table.select("n", "n_excluded").row(0) == (398, 2)


def test_faults_outside_the_subset_do_not_matter(toy):
    frame = holed(holed(holed(toy, "a", float("inf")), "z", 7), "w")
    table = frame.psw.wate("z", X, "y", subset=pl.col("w") > 0, survey=psw.Survey("w"))
    same(table, toy.filter(~ROW.is_in([3, 8])).psw.wate("z", X, "y", survey=psw.Survey("w")))


def test_indicators_equal_filling_by_hand(toy):
    frame = holed(holed(toy, "a", float("nan"), range(0, 400, 9)), "g", None, range(1, 400, 11))
    manual = frame.with_columns(
        flag=pl.col("a").is_nan(),
        a=pl.col("a").fill_nan(None).fill_null(strategy="mean"),
        g=pl.col("g").fill_null("zz"),
    )
    design, expected = (
        frame.psw.design("z", psw.interact("a", "g"), missing="indicator"),
        manual.psw.design("z", psw.interact(["a", "flag"], "g")),
    )
    same(design.balance().drop("term"), expected.balance().drop("term"))
    assert {"a=<missing>", "g=<missing>", "a:g=west"} <= set(design.balance()["term"])


def test_each_outcome_has_its_own_rows(toy):
    frame = holed(toy, "y")
    with pytest.warns(psw.PswWarning, match=r"'y' \(2 rows\).*subset"):
        table = frame.psw.design("z", X, missing="drop").wate(["y", "yes"], ["ato", "att"])
    assert table.select("outcome", "estimand", "n").rows() == [
        ("y", "ato", 398),
        ("y", "att", 398),
        ("yes", "ato", 400),
        ("yes", "att", 400),
    ]
    holed(frame, "a").psw.design("z", X, missing="drop").wate("y")  # no warning: those rows were out already


def test_selectors_skip_columns_with_other_roles(toy):
    frame = toy.select("z", "y", "w", "psu", "half", *X).with_columns(match_id=ROW, match_weight=1.0)
    options = {"survey": psw.Survey("w", psu="psu"), "by": "half"}
    same(frame.psw.wate("z", cs.all(), "y", **options), frame.psw.wate("z", X, "y", **options))
    same(
        answer(frame.select("z", "y", "a", "b"), [cs.numeric(), cs.numeric().as_expr() ** 2]),
        answer(frame, psw.poly(cs.by_name("a", "b"))),
    )


@pytest.mark.parametrize("memory_limit", ["2GB", 1])
def test_names_are_literal(toy, memory_limit):
    names = {
        "z": "*",
        "a": "^a.*$",
        "b": "g=south",
        "y": "^y$",
        "half": "^.*$",
        "w": "weighted",
        "psu": "stratum",
        "stratum": "size",
    }
    frame = toy.rename(names).lazy()
    design = frame.psw.design(
        "*",
        ["^a.*$", "g=south", "g"],
        by="^.*$",
        survey=psw.Survey("weighted", strata="size", psu="stratum"),
        memory_limit=memory_limit,
    )
    plain = toy.psw.design("z", X, by="half", survey=psw.Survey("w", strata="stratum", psu="psu"))
    same(numbers(design.wate("^y$")), numbers(plain.wate("y")))
    same(design.weights().collect().rename({new: old for old, new in names.items()}), plain.weights())
    assert design.balance().collect()["term"].n_unique() == 5


def test_expressions_see_the_whole_frame(toy, small_batches):
    centred = pl.col("a") - pl.col("a").mean().over("g")
    same(answer(toy.lazy(), centred, memory_limit=1), answer(toy.with_columns(c=centred), "c"))


def test_suspicious_text_is_never_quiet(toy):
    codes = toy.with_columns(
        pl.col("psu").cast(pl.String), g=pl.when(ROW % 7 == 0, g="west").then(pl.lit("West ")).otherwise("g")
    )
    with pytest.warns(psw.PswWarning, match="'psu' is text, but holds numbers"):
        answer(codes, "psu")
    with pytest.warns(psw.PswWarning, match="case or spacing .'West ', 'west'"):
        answer(codes, "g")
    assert worst_smd(codes.psw.design("z", psw.factor("psu", "g"))) < 1e-9


def test_level_names(toy):
    frame = toy.with_columns(f=pl.col("psu") / 2, e=pl.col("g").cast(pl.Enum(["west", "unused", "south", "north"])))
    terms = frame.psw.balance("z", [psw.factor("f", "event"), "e", pl.col("a").alias("mine")], "unweighted")[
        "term"
    ].to_list()
    assert terms == ["f=0", "f=0.5", "f=1", "event=false", "event=true", "e=west", "e=south", "e=north", "mine"]


@pytest.mark.filterwarnings("ignore:.*The groups overlap too little")  # a spline in a small subgroup
def test_subgroups_equal_separate_analyses(toy):
    design = toy.psw.design("z", [psw.spline("a"), "b"], by=["half", pl.col("g") == "west"])
    for ask in (
        lambda d: d.wate("y", ["ato", "ate"]),
        lambda d: d.balance(),
        lambda d: d.summary(),
        lambda d: d.calibration(3),
    ):
        table = ask(design)
        assert table.select("half", "g").unique(maintain_order=True).rows() == [
            ("x", False),
            ("x", True),
            ("y", False),
            ("y", True),
        ]
        alone = toy.filter(half="y", g="west").psw.design("z", [psw.spline("a"), "b"])
        same(table.filter(half="y", g=True).drop("half", "g"), ask(alone))
    same(design.fit(("y", True)).coefficients, alone.fit().coefficients)
    with pytest.raises(psw.DataError, match="half='x'"):
        design.fit("x")


@pytest.mark.parametrize(
    "spoil", [{"z": pl.when(g="west").then(0).otherwise("z")}, {"a": pl.when(g="west").then("z").otherwise("a")}]
)
def test_a_bad_subgroup_spares_the_rest(toy, spoil):
    design = toy.with_columns(**spoil).psw.design("z", ["a", "b"], by="g")
    questions = {
        "estimate": [
            lambda: design.wate("y"),
            lambda: design.rmst("time", "event", horizon=5),
            lambda: design.survival("time", "event", times=3),
        ],
        "smd": [design.balance],
        "ess": [design.summary],
        "predicted": [design.calibration],
        "balancing_weight": [design.weights],
    }
    for column, asks in questions.items():
        for ask in asks:
            with pytest.warns(psw.PswWarning, match="g='west'"):
                table = ask()
            assert table[column].is_null().equals(table["g"] == "west")


def test_a_missing_subgroup(toy):
    frame = holed(toy, "half", None, range(0, 400, 3))
    assert frame.psw.wate("z", X, "y", by="half", missing="drop")["half"].to_list() == ["x", "y"]
    assert frame.psw.wate("z", X, "y", by="half", missing="indicator")["half"].to_list() == ["x", "y", None]


def test_pandas_and_pyarrow(toy, tmp_path):
    frame, path = holed(toy, "a"), tmp_path / "toy.parquet"
    frame.write_parquet(path)
    as_pandas = frame.to_pandas().astype({"g": "category", "z": "Int64"}).set_axis(np.arange(400)[::-1])
    for other in (as_pandas, frame.to_arrow(), pyarrow.dataset.dataset(path)):
        same(psw.Design(other, "z", X, missing="drop").wate("y"), frame.psw.wate("z", X, "y", missing="drop"))
    with pytest.raises(psw.DataError, match="'a'"):
        psw.Design(pd.DataFrame({"z": [0, 1, 1], "a": [1.5, "n/a", 2]}), "z", "a")


def test_a_design_keeps_its_frame_as_it_was(toy):
    frame = toy.clone()
    design = frame.psw.design("z", X)
    frame[0, "a"] = 50.0
    same(numbers(design.wate("y")), answer(toy))


def test_pandas_and_arrow_categories_of_numbers_are_factors(toy):
    table = toy.to_pandas().astype({"psu": "category", "z": "category"})
    table = table.assign(band=pd.cut(table["b"], [-9, -0.5, 0.5, 9]))
    expected = toy.psw.wate("z", psw.factor("psu"), "y")
    same(psw.Design(pyarrow.table(table.drop(columns="band")), "z", "psu").wate("y"), expected)
    design = psw.Design(table.assign(mixed=[1, "a"] * 200), "z", "psu")
    same(design.wate("y"), expected)
    assert design.balance("unweighted", covariates="band")["term"][0] == "band=(-9.0, -0.5]"
    assert design.weights()["mixed"][1] == "a"


def test_a_pandas_frame_may_change_afterwards(toy):
    table = toy.to_pandas()
    design = psw.Design(table, "z", X)
    table.loc[:300, "a"] = 0.0
    same(numbers(design.wate("y")), answer(toy))


@pytest.mark.parametrize(
    "ask",
    [
        lambda f, many: f.psw.wate("z", many(X), many(["y"]), many(["ato"]), augment=psw.Outcome(many(["a"]))),
        lambda f, many: f.psw.tudor("z", ["g", many(["a", psw.interact(many(["a"]), "b")])], by=many(["half"])).wate(
            "y"
        ),
        lambda f, many: f.select(pl.col("z").psw.propensity(many(X))),
    ],
)
def test_generators_serve_as_lists(toy, ask):
    same(ask(toy, iter), ask(toy, list))


def test_selectors_keep_confounders_and_catch_outcomes(toy):
    change, cluster = pl.col("y") - pl.col("a"), (pl.col("b") * 10).floor()
    same(toy.psw.wate("z", cs.by_name(X), change, cluster=cluster), toy.psw.wate("z", X, change, cluster=cluster))
    for covariates in (cs.by_name("a", "y").name.suffix("_c"), pl.sum_horizontal(cs.by_name("a", "y"))):
        with pytest.raises(psw.DataError, match="covariates use 'y'"):
            toy.psw.design("z", covariates).wate("y")
    assert toy.psw.wate("z", "a", "y", by=cs.by_name("g", "half").str.to_uppercase()).row(0)[:2] == ("NORTH", "X")


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Decimal(3, 2)])
def test_inexact_labels(toy, dtype):
    same(answer(recoded(toy, 0.1, 0.2).cast({"z": dtype}), treated=0.2), answer(toy))


def test_a_group_of_one_row_or_cluster_is_reported(toy):
    with pytest.warns(psw.PswWarning, match="Group 1 has only one row"):
        answer(toy.filter((pl.col("z") == 0) | (pl.col("z").cum_sum() == 7) & (pl.col("z") == 1)), "a")
    with pytest.warns(psw.PswWarning, match="only one cluster"):
        answer(toy, cluster=pl.col("z") * (1 + ROW % 9))
