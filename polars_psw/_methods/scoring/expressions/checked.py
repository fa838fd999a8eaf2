"""A model's scores and weights as the native expressions that users get, with the checks of each row."""

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._data.encoding.fitted_terms import TermPart
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.lookup import looked_up
from polars_psw._methods.scoring.expressions.many_fits import SubgroupScoring
from polars_psw._methods.scoring.expressions.one_fit import fields, named_fields, scores
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._spec import estimands
from polars_psw._spec.guards import refusing_plainly
from polars_psw._spec.tilts import Expressions, Tilt

WEIGHT = "balancing_weight"


def require_parametric(recipe: Recipe) -> None:
    """Refuse a model whose scores cannot be worked out from its coefficients."""
    if not recipe.first.stages:
        raise DataError(
            "Only a parametric model can score new rows, and these scores began with a Learner or were given as ",
            Option("score", ...),
            ". Use design.weights() for the rows of the design.",
            code="unsupported",
        )


def propensity(recipe: Recipe, unseen: str) -> pl.Expr:
    """The treated group's score, or a column for each of three or more groups."""
    names = recipe.score_names()
    row, e = _checked_scores(recipe, unseen)
    shown = [score.alias(name) for score, name in zip(e[-len(names) :], names, strict=True)]
    return row.struct.with_fields(shown).struct.field(*names)


def weight(recipe: Recipe, estimand: object, unseen: str) -> pl.Expr:
    """The balancing weight."""
    own_group = inputs.group_of(recipe, unseen)
    tilt = tilt_of(recipe, estimand)
    row, e = _checked_scores(recipe, unseen)
    row = row.struct.with_fields(named_fields("group", [own_group]))
    row = row.struct.with_fields(own_weight(tilt, e, *fields("group", 1)).alias(WEIGHT))
    w = pl.field(WEIGHT)
    message = (
        "a weight is infinite or negative, as when a row has no chance of being in its own group; "
        'use "ato", which is bounded, or correct the tilt'
    )
    problem = pl.when(~w.is_finite() | (w < 0)).then(pl.lit(message))
    return row.struct.with_fields(refusing_plainly(w, problem)).struct.field(WEIGHT)


def tilt_of(recipe: Recipe, estimand: object) -> Tilt:
    """An estimand, bound to the model's groups."""
    return estimands.bind(estimands.one(estimand), len(recipe.groups), estimands.finder(recipe.groups))


def own_weight(tilt: Tilt, e: list[pl.Expr], group: pl.Expr) -> pl.Expr:
    """Each row's weight in its own group, from all groups' scores."""
    return pl.coalesce(
        pl.when(group == j, e[j].is_not_null()).then(tilt.weight(e, j, Expressions())) for j in range(len(e))
    )


def _checked_scores(recipe: Recipe, unseen: str) -> tuple[pl.Expr, list[pl.Expr]]:
    """A struct expression for each row, and the fields that hold each group's score, which raise on a bad row."""
    require_parametric(recipe)
    subgroups = SavedSubgroups(recipe)
    if recipe.by:
        row, e, problem = _by_subgroups(recipe, subgroups, unseen)
    else:
        row, e = scores(recipe.first, len(recipe.groups), lambda part: inputs.read(part, recipe.inputs[part.key]))
        problem = inputs.problem(subgroups.covariates.values(), unseen)
    row = row.struct.with_fields(named_fields("problem", [problem]))
    checked = [refusing_plainly(score, *fields("problem", 1)) for score in e]
    return row.struct.with_fields(named_fields("e", checked)), fields("e", len(e))


def _by_subgroups(recipe: Recipe, subgroups: SavedSubgroups, unseen: str) -> tuple[pl.Expr, list[pl.Expr], pl.Expr]:
    """For a model with `by`: each row's struct, its score fields, and the reason why the row cannot be scored."""
    (place,) = fields("place", 1)
    codes = dict(zip(subgroups.factors, fields("code", len(subgroups.factors)), strict=True))
    row = pl.struct(named_fields("place", [subgroups.place()]))
    if codes:
        row = row.struct.with_fields(named_fields("code", [subgroups.own_code(key, place) for key in codes]))

    def value(part: TermPart) -> pl.Expr:
        return codes[part.key] if part.key in codes else inputs.read(part, recipe.inputs[part.key])

    row, e = SubgroupScoring(recipe=recipe, place=place, value=value).scores(row)

    has_fit = looked_up([float(model is not None) for model in recipe.models], place) == 1
    no_level = {key: code.is_null() & has_fit for key, code in codes.items()}
    problems = [inputs.problem(subgroups.by, unseen), inputs.problem(subgroups.covariates.values(), unseen, no_level)]
    if unseen == "error" and len(recipe.by) > 1:
        known = pl.all_horizontal(inputs.read(part, source).is_not_null() for part, source in subgroups.by)
        texts = [pl.when(place.is_null(), known).then(inputs.values_of(by.source).cast(pl.String)) for by in recipe.by]
        pairs = [f"{by.source.label}=" + text for by, text in zip(recipe.by, texts, strict=True)]
        words = pl.concat_str(pairs, separator=", ")
        problems.append("the subgroup " + words + ' was not seen in the fit; recode it, or pass unseen="null"')
    return row, e, pl.coalesce(problems)
