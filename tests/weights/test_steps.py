"""A weight step that the package has never heard of works with every estimator and every kind of standard error."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from helpers import ROW, X, fails, numbers, same, simulate

import polars_psw as psw
from polars_psw._data.encoding.inspection import negative_rule
from polars_psw._numeric.plan import finished
from polars_psw._spec.columns import Column
from polars_psw._weights.step import WeightStep
from polars_psw._weights.weighting import MultipliedWeights


@dataclass(frozen=True, eq=False, kw_only=True)
class TimesColumn(MultipliedWeights):
    key: str

    def factors(self, block):
        return block.values(self.key)


@dataclass(frozen=True)
class Multiply(WeightStep):
    column: Column

    description = "multiplied by a column"

    @property
    def columns(self):
        return [self.column]

    @property
    def rules(self):
        return [negative_rule(self.column, "A multiplier", "Correct it.")]

    def multiply(self, run, fitted, target, before, sample):
        return finished(TimesColumn(before=before, key=self.column.key))


def multiplied(design, name="w"):
    catalogue = design._state.roles.catalogue
    return design._with(design._state.with_step(Multiply(catalogue.number(catalogue.one(name, "it"), "it"))))


@pytest.mark.parametrize("se", ["sandwich", "corrected", "fixed"])
@pytest.mark.parametrize(
    "ask",
    [
        lambda design, se: design.wate("y", ["ato", "att"], se=se),
        lambda design, se: design.regress("y", ["a"], se=se),
        lambda design, se: design.rmst("time", "event", horizon=8, se=se),
        lambda design, se: design.subgroups("half", refit=False).wate("y", se=se).head(1),
    ],
)
def test_a_factor_acts_as_sampling_weights_that_are_kept_out_of_the_fit(toy, ask, se):
    found = ask(multiplied(psw.Design(toy, "z", X)), se)
    expected = ask(psw.Design(toy, "z", X, survey=psw.Survey("w", weighted_fit=False)), se)
    same(found.select("estimate"), expected.select("estimate"))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.002)  # a survey's has n/(n − 1)


@pytest.mark.parametrize("se", ["auto", "fixed"])
def test_each_replicate_takes_the_step_too(toy, se):
    columns = {f"rep{r}": (r != ROW % 5) * 1.25 for r in range(5)}
    frame, replicates = toy.with_columns(one=1.0, **columns), {"method": "jk1", "combined": False}
    plain = psw.Survey("one", replicates=cs.starts_with("rep"), **replicates)
    found = multiplied(psw.Design(frame, "z", X, survey=plain, trim=0.1)).wate("y", se=se)
    weighted = psw.Survey("w", replicates=cs.starts_with("rep"), weighted_fit=False, **replicates)
    same(numbers(found), numbers(psw.Design(frame, "z", X, survey=weighted, trim=0.1).wate("y", se=se)), 1e-7)


def test_rebalancing_comes_last_whatever_the_order_of_the_calls(toy):
    balance = multiplied(psw.Design(toy, "z", X).rebalance()).balance("ate").filter(estimand="ate")
    assert balance["smd"].abs().max() < 1e-9


def test_many_small_subgroups_do_not_lose_the_step():
    frame = simulate(12_000).with_columns(site=ROW % 40)
    design = multiplied(psw.Design(frame, "z", ["a", "b"], by="site"))
    alone = multiplied(psw.Design(frame.filter(site=7), "z", ["a", "b"]))
    same(numbers(design.wate("y", se="sandwich").filter(site=7)), numbers(alone.wate("y", se="sandwich")))
    same(design.weights().filter(site=7), alone.weights())


def test_its_column_is_checked_and_may_be_dropped(toy):
    gappy = toy.with_columns(w=pl.when(ROW % 9 > 0).then("w"))
    with fails("missing_values", "'w'"):
        multiplied(psw.Design(gappy, "z", X)).wate("y")
    found = multiplied(psw.Design(gappy, "z", X, missing="drop")).wate("y")
    same(numbers(found), numbers(multiplied(psw.Design(gappy.drop_nulls(), "z", X)).wate("y")))


def test_it_is_told_of_and_never_left_out_of_a_saved_model(toy, tmp_path):
    design = multiplied(psw.Design(toy, "z", X))
    assert "multiplied by a column" in repr(design)
    design.report(tmp_path / "report.html")
    assert "The weights were then multiplied by a column." in (tmp_path / "report.html").read_text("utf-8")
    with fails("unsupported", "would not be multiplied by a column"):
        design.fit()


def test_a_factor_must_be_above_zero(toy):
    with fails("invalid_values", "A multiplier.*'b'"):
        multiplied(psw.Design(toy, "z", "a"), "b").weights()
    with fails("invalid_values", "factors from 0 to 1"):
        multiplied(psw.Design(toy, "z", X), "yes").wate("y")
    with fails("invalid_values", "factors from nan"):
        multiplied(psw.Design(toy.with_columns(w=pl.when(ROW > 0).then("w")), "z", X, missing="indicator")).weights()
