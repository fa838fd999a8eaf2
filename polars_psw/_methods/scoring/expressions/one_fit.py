"""The fit of one subgroup as one native expression.

A value that is costly, or is mentioned often, is held as a field of a struct, so that it is computed once. That has
a price while the query is planned: Polars takes time in proportion to the struct's width for each mention of a field,
and to the frame's width for each struct. So plain terms read their columns directly, and the others are taken in
bundles of a few dozen inputs. Each bundle gives its share of every linear predictor, and the shares are added.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import mul

import polars as pl

from polars_psw._base.names import PRIVATE
from polars_psw._data.encoding.fitted_terms import FittedTerm, TermPart
from polars_psw._methods.scoring.expressions.lookup import looked_up
from polars_psw._methods.scoring.recipe import Stage, SubgroupModel
from polars_psw._numeric.adjustment import FAR
from polars_psw._spec.tilts import Cut, Expressions

_BUNDLE_WIDTH = 32  # inputs


def _logistic(x: pl.Expr) -> pl.Expr:
    return 1.0 / (1.0 + (-x).exp())


def _multinomial(eta: list[pl.Expr]) -> list[pl.Expr]:
    logs = [pl.lit(0.0), *eta]
    return [1.0 / (1.0 + added([(other - own).exp() for other in logs if other is not own])) for own in logs]


def _nested(eta: list[pl.Expr]) -> list[pl.Expr]:
    onward = [_logistic(-x) for x in eta]
    return [reduce(mul, [*onward[:k], *map(_logistic, eta[k : k + 1])]) for k in range(len(eta) + 1)]


_FEW_GROUPS = 6
# From the linear predictors to every group's score.
LINKS: dict[str, Callable[[list[pl.Expr]], list[pl.Expr]]] = {
    "logit": lambda eta: [_logistic(-eta[0]), _logistic(eta[0])],
    "probit": lambda eta: [(eta[0] * (sign / math.sqrt(2))).erfc() / 2 for sign in (1, -1)],
    "multinomial": _multinomial,
    "nested_logit": _nested,
}


def scores(model: SubgroupModel, groups: int, value: Callable[[TermPart], pl.Expr]) -> tuple[pl.Expr, list[pl.Expr]]:
    """A struct expression for each row, and each group's score from its fields. `value` reads a part's input."""
    stages = model.all_stages
    row = added([_shares(bundle, value, groups, len(stages)) for bundle in _bundles(stages, groups)])

    def predictors(number: int, e: list[pl.Expr], eta: list[pl.Expr]) -> list[pl.Expr]:
        sums = fields(f"sum{number}_", groups - 1)
        return [_predictor(stages[number], k, sums[k], e, eta) for k in range(groups - 1)]

    return through_stages(row, [stage.family for stage in stages], groups, predictors, model.cut)


def through_stages(
    row: pl.Expr,
    families: Sequence[str],
    groups: int,
    predictors: Callable[[int, list[pl.Expr], list[pl.Expr]], list[pl.Expr]],
    cut: Cut | None,
) -> tuple[pl.Expr, list[pl.Expr]]:
    """The struct after every stage, and the last stage's scores, which are null where `cut` trims by the first's.

    `predictors` gives a stage's linear predictors, from its number and the scores and predictors of the one before.
    """
    e = fields("e", groups)
    eta = fields("eta", groups - 1)
    (kept,) = fields("kept", 1)
    for number, family in enumerate(families):
        row = row.struct.with_fields(named_fields("eta", predictors(number, e, eta)))
        if family == "multinomial" and groups > _FEW_GROUPS:
            row = _with_many_scores(row, eta)
        else:
            row = row.struct.with_fields(named_fields("e", LINKS[family](eta)))
        if cut and number == 0:
            row = row.struct.with_fields(named_fields("kept", [cut.keeps(e, Expressions())]))
    return row, [pl.when(kept).then(score) for score in e] if cut else e


def _with_many_scores(row: pl.Expr, eta: list[pl.Expr]) -> pl.Expr:
    """The multinomial's scores in steps, which need no expression for each pair of groups."""
    logs, (top,), (total,) = [pl.lit(0.0), *eta], fields("top", 1), fields("total", 1)
    row = row.struct.with_fields(named_fields("top", [pl.max_horizontal(logs)]))
    row = row.struct.with_fields(named_fields("total", [added([(own - top).exp() for own in logs])]))
    return row.struct.with_fields(named_fields("e", [(own - top).exp() / total for own in logs]))


@dataclass(frozen=True)
class _Summand:
    """One term of one stage, with its coefficients (predictors × the term's width)."""

    stage: int
    term: FittedTerm
    coefficients: list[list[float]]


@dataclass
class _Bundle:
    """Terms that are summed together, and for each of their inputs a part that reads it."""

    held: bool  # the inputs are read once, into the fields of a struct
    summands: list[_Summand] = field(default_factory=list)
    parts: dict[str, TermPart] = field(default_factory=dict)


def _summands(stages: Sequence[Stage]) -> Iterator[_Summand]:
    for number, stage in enumerate(stages):
        start = 1  # after the intercept
        for term in stage.terms:
            end = start + term.width
            yield _Summand(stage=number, term=term, coefficients=[row[start:end] for row in stage.coefficients])
            start = end


def _bundles(stages: Sequence[Stage], groups: int) -> list[_Bundle]:
    """One or more: the bundle of plain terms, then those that hold their inputs.

    Terms on the same inputs share a bundle whatever their stage, so that an input is seldom read twice.
    """
    one_predictor = len(stages) == 1 and groups == 2
    plain_kinds = ("power", "flag", "levels") if one_predictor else ("power", "flag")
    plain = _Bundle(held=False)
    held: list[_Bundle] = []
    homes: dict[frozenset[str], _Bundle] = {}
    for summand in _summands(stages):
        parts = {part.key: part for part in summand.term.parts}
        keys = frozenset(parts)
        if len(summand.term.parts) == 1 and summand.term.parts[0].kind in plain_kinds:
            home = plain
        elif keys in homes:
            home = homes[keys]
        else:
            if not held or len(keys.union(held[-1].parts)) > _BUNDLE_WIDTH:
                held.append(_Bundle(held=True))
            home = homes[keys] = held[-1]
        home.summands.append(summand)
        home.parts.update(parts)
    return [plain, *held] if plain.summands or not held else held  # Polars does not broadcast a struct of constants


def _shares(bundle: _Bundle, value: Callable[[TermPart], pl.Expr], groups: int, stages: int) -> pl.Expr:
    """A struct with the sum of the bundle's terms in each predictor of each stage."""
    values = [value(part) for part in bundle.parts.values()]
    columns = dict(zip(bundle.parts, fields("x", len(values)) if bundle.held else values, strict=True))
    # A model with no inputs must still give a score for each row.
    zero = pl.lit(0.0, pl.Float64) if bundle.summands else pl.int_range(pl.len()) * 0.0
    sums = []
    for stage in range(stages):
        summands = [summand for summand in bundle.summands if summand.stage == stage]
        terms = [
            [term for summand in summands for term in _terms(summand.term, columns, summand.coefficients[k])]
            for k in range(groups - 1)
        ]
        sums += named_fields(f"sum{stage}_", [added(own or [zero]) for own in terms])
    if not bundle.held:
        return pl.struct(sums)
    # `struct.eval` would do this in one step, but in Polars 2.2 it fails on a product added to a field.
    return pl.struct(named_fields("x", values)).struct.with_fields(sums).struct.drop(_names("x", len(values)))


def _terms(term: FittedTerm, columns: dict[str, pl.Expr], coefficients: list[float]) -> list[pl.Expr]:
    """What a term adds to one predictor. A factor's coefficient is looked up by its cell."""
    numbers = term.numbers(columns)
    if not term.factors:
        return [number * coefficient for number, coefficient in zip(numbers, coefficients, strict=True)]
    cells = term.cells
    cell = term.cell([columns[part.key] for part in term.factors])

    def lookup(i: int) -> pl.Expr:
        by_cell = [0.0, *coefficients[i * cells : (i + 1) * cells]]
        return looked_up(by_cell, cell)

    return [number * lookup(i) for i, number in enumerate(numbers)] if numbers else [lookup(0)]


def _predictor(stage: Stage, k: int, of_inputs: pl.Expr, e: list[pl.Expr], eta: list[pl.Expr]) -> pl.Expr:
    """Predictor k, from the sum of its inputs' terms, and the scores and predictors of the stage before."""
    coefficients, adjustment = stage.coefficients[k], stage.adjustment
    own = of_inputs + pl.lit(coefficients[0], pl.Float64)
    if adjustment is None:
        return own
    derived = adjustment.terms(e, eta)
    theirs = coefficients[len(coefficients) - len(derived) :]
    own = added([own, *(term * coefficient for term, coefficient in zip(derived, theirs, strict=True))])
    return recalibrated(own, adjustment.method, k, e, adjustment.floor)


def recalibrated(own: pl.Expr, method: str, k: int, e: list[pl.Expr], floor: float | pl.Expr) -> pl.Expr:
    """A recalibration's predictor k, from the sum of all its terms and the scores of the stage before."""
    earlier_log_odds = e[k + 1].log().clip(-FAR) - e[0].log().clip(-FAR)
    if method == "spline":
        return pl.when(Expressions().least(e) <= floor).then(earlier_log_odds).otherwise(own)
    return own + earlier_log_odds if method == "ratio" else own


def added(terms: Sequence[pl.Expr]) -> pl.Expr:
    """The sum of the expressions, added in pairs so that thousands of terms do not nest thousands deep."""
    half = len(terms) // 2
    return added(terms[:half]) + added(terms[half:]) if half else terms[0]


def _names(prefix: str, count: int) -> list[str]:
    return [f"{PRIVATE}{prefix}{k}" for k in range(count)]


def fields(prefix: str, count: int) -> list[pl.Expr]:
    """Expressions for `count` private fields of the enclosing struct, named by the prefix and a number."""
    return [pl.field(name) for name in _names(prefix, count)]


def named_fields(prefix: str, values: Sequence[pl.Expr]) -> list[pl.Expr]:
    """The values, under the names that `fields` reads."""
    return [value.alias(name) for value, name in zip(values, _names(prefix, len(values)), strict=True)]
