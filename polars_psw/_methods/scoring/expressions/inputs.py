"""Reading a model's inputs from new rows, and refusing values that would mean something else than in the fit.

The expressions hold no Python, so they cannot branch on a column's type. Each asks Polars whether the type is of the
fitted kind, reads the column only if it is or if it can stand in for it, and otherwise refuses any value. A column of
nulls passes in any type.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl
import polars.selectors as cs

from polars_psw._base.errors import DataError
from polars_psw._base.messages import InPython, Message, Option
from polars_psw._data.encoding.fitted_terms import TermPart
from polars_psw._methods.scoring.expressions.kinds import NUMBERS, has_type, kind_of
from polars_psw._methods.scoring.expressions.lookup import looked_up
from polars_psw._methods.scoring.recipe import Input, Recipe
from polars_psw._spec.columns import as_number
from polars_psw._spec.guards import refusing_plainly


def problem(
    inputs: Iterable[tuple[TermPart, Input]], unseen: str, no_level: Mapping[str, pl.Expr] | None = None
) -> pl.Expr:
    """Why a row cannot be scored, in words: the first check that it fails. Null if it passes all.

    Where subgroups have levels of their own, `no_level` gives for each factor the rows that have none of theirs.
    """
    own = no_level or {}
    checks = [check for part, source in inputs for check in _checks(part, source, unseen, own.get(part.key))]
    if not checks:
        return pl.lit(None, pl.String)
    first = pl.coalesce(pl.when(check.bad).then(check.message) for check in checks)
    return pl.when(pl.any_horizontal(check.bad for check in checks)).then(first)


def treatment_part(recipe: Recipe) -> TermPart:
    """The `TermPart` that reads the treatment column, as a factor of the values that the fit found."""
    if recipe.treatment.expr is None:
        remedy = Message(
            "or ask for no ", Option("estimand"), InPython(" and use model.propensity().psw.weight(treatment)"), "."
        )
        raise DataError(
            "The treatment was an expression, which a saved model does not hold. Make it a column before the fit, ",
            remedy,
            code="unsupported",
        )
    return TermPart(key="", label=recipe.treatment.label, kind="levels", levels=tuple(v for v, _ in recipe.codes))


def group_code(recipe: Recipe) -> pl.Expr:
    """Each row's group by its position, from the treatment column; null if it is missing or unseen."""
    groups = [group for _, group in recipe.codes]
    return looked_up(groups, read(treatment_part(recipe), recipe.treatment))


def group_of(recipe: Recipe, unseen: str) -> pl.Expr:
    """Each row's group code, as an expression that raises on a treatment value that fails its checks."""
    row = pl.struct(group=group_code(recipe), problem=problem([(treatment_part(recipe), recipe.treatment)], unseen))
    checked = refusing_plainly(pl.field("group"), pl.field("problem"))
    return row.struct.with_fields(group=checked).struct.field("group")


@dataclass(frozen=True)
class _Check:
    """The rows that cannot be scored for one reason, and that reason in words."""

    bad: pl.Expr
    message: pl.Expr


def read(part: TermPart, source: Input) -> pl.Expr:
    """The input as a number, or as the position of its level. Null if it is missing, unseen or of another kind."""
    x = values_of(source)
    kind = kind_of(part, source)
    if kind is None:
        return _value(part, source, x)
    missing = part.code(pl.lit(None, pl.String)) if None in part.levels else None
    own = pl.when(has_type(x, kind.types)).then(_value(part, source, x))
    if kind.stand_in is None:
        return own.otherwise(missing)
    converted = _value(part, source, kind.stand_in.convert(x))
    return own.when(has_type(x, kind.stand_in.types)).then(converted).otherwise(missing)


def _value(part: TermPart, source: Input, x: pl.Expr) -> pl.Expr:
    if source.reading is None:
        return part.code(x)
    return _seconds(x) if source.reading == "duration" else as_number(x, source.reading).fill_nan(None)


@dataclass(frozen=True)
class TypeFault:
    """The error for a column that is not of the fitted kind, and the rows that call for it."""

    rows: pl.Expr
    error: DataError


def type_fault(part: TermPart, source: Input, dtype: pl.DataType) -> TypeFault | None:
    """The `TypeFault` of an input that has this type; None if the type is of the fitted kind."""
    kind = kind_of(part, source)
    if kind is None or cs.expand_selector({"x": dtype}, kind.types):
        return None
    how = Message(
        InPython(f"with {kind.conversion} say, "),
        "or, for a text file, set it with ",
        Option("schema_overrides", ...),
        ".",
    )
    error = DataError(
        f"The model was fitted on {kind.words} in {source.label!r}, but here its type is {dtype}. Convert it to "
        f"{kind.words} {kind.as_fitted}, ",
        how,
        code="column_type",
    )
    return TypeFault(rows=kind.refuses(values_of(source)), error=error)


def _checks(part: TermPart, source: Input, unseen: str, no_own_level: pl.Expr | None) -> list[_Check]:
    """The checks that a row's value of this input must pass: its type, and that it is finite or a known level."""
    x = values_of(source)
    kind = kind_of(part, source)
    label = source.label
    found = []
    if kind is not None:
        message = (
            pl.lit(f"the model was fitted on {kind.words} in {label!r}, but here its type is ")
            + pl.dtype_of(x).display()
            + f"; convert it to {kind.words} {kind.as_fitted}, with {kind.conversion} say"
        )
        found.append(_Check(bad=kind.refuses(x), message=message))
    if source.reading == "number":
        message = pl.lit(f"{label!r} has an infinite value; replace it, with null if it is not known")
        infinite = pl.when(has_type(x, NUMBERS.types)).then(x.cast(pl.Float64).is_infinite())
        found.append(_Check(bad=infinite, message=message))
    if source.reading is None and unseen == "error":
        # Only rows with no level are spelled out, which is slow; NaN is a missing number, and no level.
        no_level = read(part, source).is_null() if no_own_level is None else no_own_level
        fit = "the fit" if no_own_level is None else "the fit of its subgroup"
        level = pl.when(no_level if kind is None else no_level & has_type(x, kind.readable)).then(x.cast(pl.String))
        is_new = level != "NaN" if kind is not None and kind.types is NUMBERS.types else level.is_not_null()
        message = pl.lit(f"{label}=") + level + f' was not seen in {fit}; recode it, or pass unseen="null"'
        found.append(_Check(bad=is_new, message=message))
    return found


def values_of(source: Input) -> pl.Expr:
    """The expression for an input's raw values in new rows. One that looks at other rows is refused."""
    assert source.expr is not None
    if not source.by_row:
        raise DataError(
            f"A model scores each row by itself, but {source.label!r} looks at other rows, and would mean something "
            "else on new ones. Write it with numbers in place of means or ranks, or make it a column before the fit.",
            code="unsupported",
        )
    return source.expr


def _seconds(x: pl.Expr) -> pl.Expr:
    """A Duration in seconds, computed from its physical value.

    `dt.total_seconds` fails on another type while the query is planned, before a check can name the column.
    """
    dtype = pl.dtype_of(x)
    ticks_in_a_second = (
        pl.when(dtype.matches(cs.duration("ms"))).then(1e3).when(dtype.matches(cs.duration("us"))).then(1e6)
    ).otherwise(1e9)
    return x.to_physical().cast(pl.Float64) / ticks_in_a_second
