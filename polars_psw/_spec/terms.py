"""Covariate terms, and their expansion into products of simple parts."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import Column, Given, IntoColumn, is_text


@dataclass(frozen=True, eq=False)
class Term:
    """A covariate term as the user wrote it, with `factor`, `poly`, `spline` or `interact`."""

    kind: Literal["factor", "poly", "spline", "interact"]
    arguments: tuple["Covariates", ...]
    order: int = 0

    def __repr__(self) -> str:
        shown = [str(a) if isinstance(a, pl.Expr) else repr(a) for a in self.arguments]
        if self.order:
            shown.append(str(self.order))
        return f"{self.kind}({', '.join(shown)})"


Covariates: TypeAlias = IntoColumn | Term | Sequence["Covariates"]


def factor(*columns: IntoColumn) -> Term:
    """Treat the values of some columns as categories, even if they are numbers or look like them.

    Text columns are factors already. Each level but the first gets a 0/1 term, named as in `region=south`.

    Parameters
    ----------
    *columns
        One or more column names, selectors or expressions.

    Returns
    -------
    Term
        A term to put among a design's covariates.

    Examples
    --------
    >>> psw.Design(people, "smoker", psw.factor("stratum")).fit().coefficients["term"].to_list()[:3]
    ['intercept', 'stratum=2', 'stratum=3']
    """
    if not columns:
        raise DataError("factor needs at least one column.", code="bad_argument")
    return Term("factor", check.frozen(columns))


def poly(column: IntoColumn, degree: int = 2) -> Term:
    """Enter a number with its powers, so that its square or its cube is balanced as well as its mean.

    Parameters
    ----------
    column
        A numeric column.
    degree
        The highest power. The powers are computed in Float64, so whole numbers do not overflow.

    Returns
    -------
    Term
        A term to put among a design's covariates.

    Examples
    --------
    >>> psw.Design(people, "smoker", psw.poly("age", 2)).fit().coefficients["term"].to_list()
    ['intercept', 'age', 'age^2']
    """
    return Term("poly", (check.frozen(column),), check.whole("degree", degree, 1))


def spline(column: IntoColumn, df: int = 4) -> Term:
    """Enter a number as a natural cubic spline: a smooth curve that is straight beyond its outer knots.

    The knots are at quantiles of the analysed rows, and the fit is the same as with R's `splines::ns`.

    Parameters
    ----------
    column
        A numeric column.
    df
        The number of terms. More terms allow the curve more bends.

    Returns
    -------
    Term
        A term to put among a design's covariates.

    Examples
    --------
    >>> psw.Design(people, "smoker", psw.spline("bmi", df=2)).fit().coefficients["term"].to_list()
    ['intercept', 'spline(bmi)[1]', 'spline(bmi)[2]']
    """
    return Term("spline", (check.frozen(column),), check.whole("df", df, 1))


def interact(a: Covariates, b: Covariates) -> Term:
    """Enter two covariates with their interaction: both main effects, and all their products.

    Parameters
    ----------
    a
        A column, another term such as a spline, or a list of these.
    b
        The same for the other side. Each of its terms is multiplied by each of those of `a`.

    Returns
    -------
    Term
        A term to put among a design's covariates.

    Examples
    --------
    >>> psw.Design(people, "smoker", psw.interact("age", "sex")).fit().coefficients["term"].to_list()
    ['intercept', 'age', 'sex=male', 'age:sex=male']
    """
    return Term("interact", check.frozen((a, b)))


Kind: TypeAlias = Literal["power", "spline", "flag", "levels"]


@dataclass(frozen=True)
class PartSpec:
    """One function of one column, before it has learned anything from the rows: a power, spline, flag or factor."""

    column: Column
    kind: Kind  # a flag marks where a number is missing
    order: int = 0  # the exponent of a power, or the number of a spline's terms
    declared: bool = field(default=False, compare=False)  # the user said that these are levels

    @property
    def power(self) -> int:
        """The exponent of a power, and 1 for any other kind of part."""
        return self.order if self.kind == "power" else 1


TermSpec: TypeAlias = tuple[PartSpec, ...]  # a product of parts


def expand(catalogue: Catalogue, covariates: object, skip: Collection[str]) -> list[TermSpec]:
    """The terms that covariates stand for, each once, in the order given. Selectors leave out the columns in `skip`."""
    terms = joined_terms(_products(catalogue, covariates, skip))
    if catalogue.watch:
        numbers = [part.column.given.name for term in terms for part in term if part.kind != "levels"]
        catalogue.watch.as_numbers(filter(None, numbers))
    return terms


def joined_terms(*lists: Sequence[TermSpec]) -> list[TermSpec]:
    """The terms of these lists, each once, whatever the order of its parts."""
    found: dict[tuple[tuple[str, str, int], ...], TermSpec] = {}
    for term in (term for terms in lists for term in terms):
        found.setdefault(tuple(sorted((part.column.key, part.kind, part.order) for part in term)), term)
    return list(found.values())


def columns_of(terms: Sequence[TermSpec]) -> list[Column]:
    """The columns that these terms read, each once."""
    return list(dict.fromkeys(part.column for term in terms for part in term))


def substituted(covariates: Any, change: Callable[[Any], Any]) -> Any:
    """The covariates with `change` applied to each name or expression, however nested in tuples and terms.

    Lists must have been made tuples first, by `frozen`.
    """
    if isinstance(covariates, Term):
        return replace(covariates, arguments=substituted(covariates.arguments, change))
    if isinstance(covariates, tuple):
        return tuple(substituted(item, change) for item in covariates)
    return change(covariates)


def _products(catalogue: Catalogue, spec: object, skip: Collection[str]) -> list[TermSpec]:
    if isinstance(spec, pl.Series | pl.DataFrame):
        catalogue.many(spec, "A covariate")  # which refuses data in place of a name
    if not isinstance(spec, Term):
        items = check.several(spec)
        is_list = not items or items[0] is not spec
        if is_list:
            return [product for item in items for product in _products(catalogue, item, skip)]
        return [term for given in catalogue.many(spec, "A covariate", skip) for term in _plain(catalogue, given)]
    if spec.kind == "interact":
        left, right = (_products(catalogue, side, skip) for side in spec.arguments)
        return [*left, *right, *(a + b for a in left for b in right)]
    role = f"The column of {spec.kind}"
    givens = [given for argument in spec.arguments for given in catalogue.many(argument, role, skip)]
    if spec.kind == "factor":
        return [product for given in givens for product in _levels(catalogue, given, declared=True)]
    return [product for given in givens for product in _numbers(catalogue, given, spec)]


def _plain(catalogue: Catalogue, given: Given) -> list[TermSpec]:
    """The terms of a bare column: a factor if it is text or was declared one, and otherwise a number."""
    if is_text(given.dtype):
        return _levels(catalogue, given, declared=False)
    if given.name in catalogue.factors:
        return _levels(catalogue, given, declared=True)
    return _numbers(catalogue, given)


def _levels(catalogue: Catalogue, given: Given, *, declared: bool) -> list[TermSpec]:
    return [(PartSpec(catalogue.labels(given, "A factor", modelled=True), "levels", declared=declared),)]


def _numbers(catalogue: Catalogue, given: Given, term: Term | None = None) -> list[TermSpec]:
    column = catalogue.number(given, f"The column of {term.kind}" if term else "A covariate", temporal=True)
    if term and term.kind == "spline":
        parts = [PartSpec(column, "spline", term.order)]
    else:
        parts = [PartSpec(column, "power", power + 1) for power in range(term.order if term else 1)]
    return [(part,) for part in (*parts, PartSpec(column, "flag"))]
