"""Random combinations of options, held to the identities that every analysis must keep.

A new option joins by an entry in one of the tables below, and a new question by an entry in `QUESTIONS`.
"""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import polars as pl
import polars.selectors as cs
import pytest
from helpers import ROW, THREE, same, shuffling, simulate
from sklearn.linear_model import LogisticRegression

import polars_psw as psw

pytestmark = pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")

GROUPS = [("z", {}), ("z", {}), ("k", {"groups": THREE})]
COVARIATES = [
    (["a", "b", "g"], {}),
    ([psw.spline("a", 3), psw.interact("b", "g")], {}),
    (["a", "gappy", "g"], {"missing": "drop"}),
    (["a", "gappy", "patchy"], {"missing": "indicator"}),
]
MODELS = [{}, {}, {}, {"model": "probit"}, {"model": psw.Learner(LogisticRegression(tol=1e-12), folds=2)}]
ROWS = [{}, {}, {"trim": 0.08}, {"trim": "optimal"}, {"subset": pl.col("b") > -1.5}, {"base_weight": "base"}]
SAMPLING = [
    {},
    {},
    {"survey": psw.Survey("w")},
    {"survey": psw.Survey("w", weighted_fit=False)},
    {"survey": psw.Survey("w", strata="stratum", psu="unit")},
    {"survey": psw.Survey("w", replicates=cs.starts_with("rep"), method="jk1")},
    {"cluster": "unit"},
]
STEPS = [
    *[lambda design: design] * 4,
    lambda design: design.recalibrate("deciles"),
    lambda design: design.recalibrate("spline"),
    lambda design: design.rebalance(["a", "b"]),
]
ESTIMANDS = ["ato", "ato", "ate", "atm", "aten", "unweighted", "population"]
QUESTIONS = [
    lambda design, estimand: design.wate("y", estimand),
    lambda design, estimand: design.wate("yes", estimand, scale=["ratio", "odds_ratio"]),
    lambda design, estimand: design.wate("y", estimand, augment=True),
    lambda design, estimand: design.wate("lost", estimand, dropout=True),
    lambda design, estimand: design.means("y", estimand),
    lambda design, estimand: design.regress("visits", estimand=estimand, family="poisson"),
    lambda design, estimand: design.subgroups("older").wate("y", estimand),
    lambda design, estimand: design.risk("time", "status", estimand, times=5, cause=1),
    lambda design, estimand: design.rmst("time", "event", estimand, horizon=8),
    lambda design, estimand: design.hazard_ratio("time", "event", estimand, entry="entry"),
    lambda design, estimand: design.balance(estimand),
    lambda design, estimand: design.summary(estimand),
]


@dataclass
class Draw:
    """One combination."""

    frame: pl.DataFrame
    target: pl.DataFrame
    treatment: str
    covariates: list
    options: dict
    step: object
    estimand: str
    question: object

    def answer(self, frame=None, target=None, **more):
        """Its table, or the code of its refusal."""
        rows = self.frame if frame is None else frame
        estimand = self.estimand
        if estimand == "population":
            estimand = psw.population(self.target if target is None else target)
        try:
            design = self.step(psw.Design(rows, self.treatment, self.covariates, **self.options, **more))
            return self.question(design, estimand).lazy().collect()
        except psw.PswError as error:
            if error.code in ("bad_argument", "unknown_column"):  # the test's own mistake
                raise
            return error.code

    @property
    def is_learned(self):
        return isinstance(self.options.get("model"), psw.Learner)


def sample(n, seed):
    frame = simulate(n, seed).with_columns(
        gappy=pl.when(ROW % 11 > 0).then("b"),
        patchy=pl.when(ROW % 7 > 0).then("g"),
        lost=pl.when(ROW % 5 > 0).then("y"),
        older=pl.col("a") > 0,
        entry=(ROW % 4 == 0) * pl.col("time") * (ROW % 9) / 20,
        unit=ROW % 60,
        base=1 + ROW % 3 / 4,
        copies=1 + (ROW % 6 == 0) + (ROW % 15 == 0),
    )
    return frame.with_columns(**{f"rep{r}": pl.col("w") * (pl.col("unit") % 5 != r) * 1.25 for r in range(5)})


def draw(seed):
    choose = random.Random(seed).choice
    (treatment, groups), (covariates, missing), model = choose(GROUPS), choose(COVARIATES), choose(MODELS)
    options = groups | missing | model | choose(ROWS) | choose(SAMPLING)
    if groups and options.get("model") == "probit":
        options["model"] = "nested_logit"
    if groups and options.get("trim") == "optimal":
        del options["trim"]
    target = sample(150, seed + 1).select("a", "b", "g", "gappy", "patchy", "copies").drop_nulls()
    steps = choose(STEPS), choose(ESTIMANDS), choose(QUESTIONS)
    return Draw(sample(500, seed), target.drop("copies"), treatment, covariates, options, *steps)


def agree(found, expected, tolerance=1e-6):
    """The same table or the same refusal. To refuse a combination by name is allowed, and is no wrong number."""
    if isinstance(found, str) or isinstance(expected, str):
        codes = [answer if isinstance(answer, str) else None for answer in (found, expected)]
        assert codes[0] == codes[1] or "unsupported" in codes
    else:
        same(found, expected, tolerance)


def repeated(frame):
    return frame.select(pl.exclude("copies").repeat_by("copies").explode())


def any_source(case, expected):
    agree(case.answer(shuffling(case.frame)), expected)
    if case.is_learned:  # a learner needs its rows in memory
        return
    agree(case.answer(case.frame.lazy(), memory_limit=1), expected)
    with ThreadPoolExecutor(1) as executor:
        parts = psw.Partitions([part.lazy() for part in case.frame.partition_by("half")], executor)
        agree(case.answer(parts), expected)


def any_order_and_scale(case, expected):
    agree(case.answer(case.frame.reverse()), expected)
    if "survey" in case.options:
        scaled = case.answer(case.frame.with_columns((cs.by_name("w") | cs.starts_with("rep")) * 1024))
        agree(scaled, expected)


def counts_as_rows(case, _):
    target = case.target.with_columns(copies=1 + ROW % 3)
    agree(case.answer(target=target, frequency="copies"), case.answer(repeated(case.frame), repeated(target)))


def by_as_a_filter(case, _):
    # A filter would also change the survey's structure, which `by` and `subset` keep.
    is_x = pl.col("half") == "x"
    survey = case.options.get("survey")
    if "cluster" in case.options or (survey and survey.psu):
        if case.is_learned:  # its folds are drawn before a subset is taken
            return
        options = case.options | {"subset": case.options.get("subset", True) & is_x}
        expected = Draw(**vars(case) | {"options": options}).answer()
    else:
        expected = case.answer(case.frame.filter(is_x))
    if not isinstance(expected, str):  # under `by` a subgroup with no fit has nulls, and is no error
        found = case.answer(by="half")
        agree(found if isinstance(found, str) else found.filter(is_x).drop("half"), expected)


def identical_imputations(case, expected):
    found = case.answer(pl.concat(case.frame.with_columns(m=m) for m in (1, 2)), imputation="m")
    # Barnard and Rubin's degrees of freedom are a little under those of one data set.
    pooled = (
        cs.by_name("df", "conf_low", "conf_high", require_all=False)
        | cs.starts_with("p_")
        | cs.by_name("se_method", "e_value_interval", require_all=False)
    )
    agree(*(answer if isinstance(answer, str) else answer.drop(pooled) for answer in (found, expected)))


IDENTITIES = [any_source, any_order_and_scale, counts_as_rows, by_as_a_filter, identical_imputations]
SEEDS = [*range(16), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 200))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_combination_keeps_the_identities(seed, small_batches):
    case = draw(seed)
    expected = case.answer()
    for identity in IDENTITIES:
        identity(case, expected)


def test_most_combinations_have_an_answer():
    assert sum(isinstance(draw(seed).answer(), pl.DataFrame) for seed in range(16)) >= 13
