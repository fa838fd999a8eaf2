from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from helpers import ROW, THREE, X, simulate
from polars.testing import assert_frame_equal

import polars_psw as psw


def same(left, right):
    assert_frame_equal(left.lazy().collect(), right.lazy().collect(), rel_tol=1e-7, abs_tol=1e-9)


@pytest.mark.parametrize("options", [{}, {"survey": psw.Survey("w")}, {"base_weight": "w", "trim": 0.15}])
def test_a_number_is_described_as_numpy_does(toy, options):
    design = psw.Design(toy, "z", [psw.spline("a"), psw.poly("b"), "g"], **options)
    table = design.table_one("ate", median="a")
    assert table["variable"].unique(maintain_order=True).to_list() == ["a", "b", "g"]
    assert table.filter(variable="b")["median"].is_null().all()
    for row in table.filter(variable="a").iter_rows(named=True):
        rows = design.weights(row["estimand"]).filter(z=row["group"]).drop_nulls("balancing_weight")
        a, w = rows["a"].to_numpy(), rows["balancing_weight"].to_numpy()
        quartiles = np.quantile(a, [0.25, 0.5, 0.75], weights=w, method="inverted_cdf")
        expected = [len(a), 0, np.average(a, weights=w), np.cov(a, aweights=w) ** 0.5, *quartiles]
        assert [row[name] for name in ["n", "n_missing", "mean", "sd", "q1", "median", "q3"]] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{}, {"survey": psw.Survey("w"), "by": "half"}, {"base_weight": "w", "missing": "indicator"}]
)
def test_means_and_differences_are_those_of_the_balance_table(toy, options):
    frame = toy.with_columns(g=pl.when(ROW > 40).then("g")) if "missing" in options else toy
    design = psw.Design(frame, "k", [*X, "yes"], groups=THREE, **options)
    table = design.table_one(["ate", psw.focal("high")])
    assert table.filter(group=THREE[0])["smd"].is_null().all()
    is_factor = pl.col("variable") == "g"
    table = table.filter(pl.col("group") != THREE[0]).with_columns(
        term=pl.when(is_factor).then(pl.format("g={}", "level")).otherwise("variable")
    )
    names = ["estimand", "term", "group", "mean", "smd"]
    same(table.select(names), design.balance(["ate", psw.focal("high")]).select(names))


def test_counts_of_levels_flags_and_gaps(toy):
    frame = toy.with_columns(
        flag=pl.when(ROW >= 30).then(pl.col("a") > 0).cast(pl.Int8),
        text=pl.when(ROW >= 20).then("g"),
        none=pl.lit(None, pl.Float64),
    )
    table = psw.Design(frame, "z", "b").table_one(covariates=["flag", "text", "yes", "none"]).filter(group=1)
    treated, plain = frame.filter(z=1), table.filter(estimand="unweighted")
    flag, missing = plain.filter(variable="flag").row(0, named=True), plain.filter(level="<missing>").row(0, named=True)
    assert (flag["level"], flag["n"], flag["n_missing"]) == ("1", treated["flag"].sum(), treated["flag"].null_count())
    assert flag["mean"] == pytest.approx(treated["flag"].mean())
    assert missing["n"] == missing["n_missing"] == treated["text"].null_count()
    assert plain.filter(variable="text")["n"].sum() == treated.height
    assert plain.filter(variable="yes")["level"].to_list() == ["true"]
    assert plain.filter(variable="none").select("n", "n_missing", "mean").rows() == [(0, treated.height, None)]
    assert table.filter(estimand="ato")["n"].equals(plain["n"])


def test_equal_weights_reach_a_half_exactly():
    frame = pl.DataFrame({"z": [0, 1] * 40, "x": np.arange(80.0) // 2, "w": 0.1})
    for limit in ["1GB", 1]:
        table = psw.Design(frame.lazy(), "z", "x", base_weight="w", memory_limit=limit).table_one(median="x").collect()
        assert set(table.filter(estimand="unweighted").select("q1", "median", "q3").rows()) == {(9, 19, 29)}


def test_constants_and_large_numbers_keep_their_digits(toy):
    frame = toy.with_columns(c=0.1, split=0.3 * pl.col("z") + 2, far=pl.col("a") + 1e9, day=pl.lit(date(2020, 1, 1)))
    table = psw.Design(frame, "z", "b").table_one("ate", covariates=["c", "split", "far", "a", "day"])
    found = {row["variable"]: row for row in table.filter(estimand="ate", group=1).iter_rows(named=True)}
    assert (found["c"]["sd"], found["c"]["smd"], found["split"]["smd"]) == (0, 0, np.inf)
    assert [found["far"]["sd"], found["far"]["smd"]] == pytest.approx([found["a"]["sd"], found["a"]["smd"]], 1e-5)
    assert found["day"]["mean"] == (date(2020, 1, 1) - date(1970, 1, 1)).days


def test_every_source_gives_the_same_table(toy, small_batches):
    def table(frame, **options):
        return psw.Design(frame, "z", X, by="half", **options).rebalance("yes").table_one("ate", median=cs.float())

    expected = table(toy)
    assert expected.filter(pl.col("median").is_not_null())["variable"].unique().sort().to_list() == ["a", "b"]
    same(table(toy.lazy(), memory_limit=1), expected)
    with ThreadPoolExecutor(2) as pool:
        same(table(psw.Partitions([part.lazy() for part in toy.iter_slices(150)], pool)), expected)


def test_counts_are_repeated_rows(toy):
    counted = toy.with_columns(copies=ROW % 3)
    repeated = counted[np.repeat(np.arange(toy.height), counted["copies"])]
    expected = psw.Design(repeated, "z", X).table_one(median="a")
    same(psw.Design(counted, "z", X, frequency="copies").table_one(median="a"), expected)


def test_imputations_are_averaged(toy):
    other = toy.with_columns(pl.col("a") + pl.col("b") ** 2, g=pl.when(ROW < 40).then(pl.lit("centre")).otherwise("g"))
    sets = [toy.with_columns(m=1), other.with_columns(m=2)]
    table = psw.Design(pl.concat(sets), "z", X, imputation="m").table_one(median="a")
    first, second = (psw.Design(own, "z", X).table_one(median="a") for own in sets)
    numbers = ["mean", "sd", "median", "smd"]
    halves = first.filter(variable="a").select(numbers) + second.filter(variable="a").select(numbers)
    same(table.filter(variable="a").select(numbers), halves / 2)
    same(table.filter(level="centre").select("mean"), second.filter(level="centre").select("mean") / 2)
    assert table.filter(variable="g")["level"][0] == "centre"


def test_a_subgroup_with_no_fit_is_null(toy):
    frame = toy.with_columns(site=pl.when(ROW < 40, z=1).then(2).otherwise(1))
    with pytest.warns(psw.PswWarning, match="site"):
        failed = psw.Design(frame, "z", X, by="site").table_one().filter(site=2)
    assert failed.height == 2 * 3 * 2
    assert failed["mean"].is_null().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"median": "g"}, "numeric variables are 'a', 'b'"), ({"median": "y"}, "'y'"), ({"covariates": []}, "none")],
)
def test_bad_arguments_are_refused_at_the_call(toy, options, words):
    with pytest.raises(psw.DataError, match=words):
        psw.Design(toy.lazy(), "z", X).table_one(**options)


@pytest.mark.parametrize("options", [{}, {"by": "half", "trim": 0.1}, {"survey": psw.Survey("w"), "subset": ROW > 50}])
def test_unmatched_is_the_design_before_matching(toy, options):
    covariates = [psw.poly("a"), pl.col("b") > pl.col("b").median(), "g"]
    matched = psw.tudor(toy.lazy(), "z", covariates, **options).rebalance("yes")
    plain = psw.Design(toy, "z", covariates, **options)
    for method, extra in [("balance", {"ks": True}), ("table_one", {"median": "a"})]:
        table = getattr(matched, method)(["unmatched", "ato"], **extra).collect()
        expected = getattr(plain, method)("unweighted", covariates=[*covariates, "yes"], **extra)
        same(table.filter(estimand="unmatched").drop("estimand"), expected.drop("estimand"))
        same(table.filter(pl.col("estimand") != "unmatched"), getattr(matched, method)(**extra))
        runs = table["estimand"].rle().struct.field("value").to_list()
        assert runs == ["unweighted", "unmatched", "ato"] * (2 if "by" in options else 1)


def test_unmatched_in_subgroups(toy):
    table = psw.tudor(toy, "z", X).subgroups("half").balance("unmatched").filter(estimand="unmatched")
    same(table.drop("estimand"), psw.Design(toy, "z", X).subgroups("half").balance("unweighted").drop("estimand"))


def test_unmatched_is_refused_where_it_means_nothing(toy):
    matched = psw.tudor(toy, "z", X)
    for ask in [lambda: psw.Design(toy, "z", X).balance("unmatched"), lambda: matched.wate("y", "unmatched")]:
        with pytest.raises(psw.DataError, match="of a Tudor design"):
            ask()
    with pytest.raises(psw.DataError, match="before matching have no 'match_id'"):
        matched.table_one("unmatched", covariates="match_id")


@pytest.mark.parametrize("labels", [["a"], {"a": 1}, {1: "a"}, {"a": " "}])
def test_labels_map_text_to_text(toy, labels):
    with pytest.raises(psw.DataError, match="labels must map"):
        psw.Design(toy, "z", X, labels=labels)


@pytest.mark.parametrize("dtype", [pl.Boolean, pl.Int8, pl.Float64])
@pytest.mark.parametrize("options", [{}, {"survey": psw.Survey("w")}, {"frequency": 1 + pl.col("psu")}, {"trim": 0.2}])
def test_a_flag_is_described_as_the_number_that_it_is(dtype, options):
    flags = {"rare": pl.col("a") > 2, "common": pl.col("b") < 1.8, "gappy": pl.when(ROW % 7 > 0).then("yes")}
    flags |= {"always": ROW >= 0, "one_sided": pl.when(z=1).then("yes")}
    rows = simulate(500).with_columns(flag.cast(dtype).alias(name) for name, flag in flags.items())
    design = rows.psw.design("z", ["a", "b"], **options)
    as_flags = design.table_one(covariates=list(flags))
    as_numbers = design.table_one(covariates=list(flags), median=list(flags))
    assert as_flags["level"].null_count() == 0
    same(*(table.select("variable", "n_missing", "mean", "smd") for table in (as_flags, as_numbers)))
