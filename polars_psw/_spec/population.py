"""A target population outside the study, as it was given to `psw.population`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, Message, Option, listing
from polars_psw._spec.columns import IntoColumn
from polars_psw._spec.terms import PartSpec, TermSpec, columns_of, joined_terms

POPULATION = Function("population")


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """An outside target population: the known means of some terms, by name; or a frame of members, with any weight."""

    means: dict[str, float] | None = None
    frame: Any = None
    weight: IntoColumn | None = None

    def with_own_means(self, terms: Sequence[TermSpec]) -> list[TermSpec]:
        """The terms, and the plain column of each spline whose own mean is given."""
        splined = [part.column for term in terms for part in term if part.kind == "spline"]
        plain = [(PartSpec(column, "power", 1),) for column in splined if column.label in (self.means or ())]
        return joined_terms(terms, plain)

    def check_names(self, terms: Sequence[TermSpec]) -> None:
        """Refuse a name that no term could have, whatever levels the rows turn out to hold."""
        if not terms:
            raise DataError(POPULATION, " needs covariates, and the design has none. ", _add(), code="bad_argument")
        if isinstance(self.frame, pl.DataFrame | pl.LazyFrame):
            needed = {root for column in columns_of(terms) for root in column.given.roots}
            if absent := sorted(needed - set(self.frame.collect_schema())):
                finding = f" needs the design's covariates, but its frame has no {listing(absent)}. Add them to it, or "
                raise DataError(POPULATION, finding, "give the means of the terms that it has.", code="unknown_column")
        nameable = self.with_own_means(terms)
        for name in self.means or ():
            if not any(_could_name(term, name) for term in nameable):
                raise unknown_term(name, [_pattern(term) for term in terms if not _is_flag(term)])


def known_means(target: Mapping[Any, Any]) -> dict[str, float]:
    """Check that a mapping holds terms' names and finite means, and return it as a dict of floats."""
    if not target:
        raise DataError(POPULATION, " needs the mean of at least one term.", code="bad_argument")
    for name, mean in target.items():
        if not (isinstance(name, str) and isinstance(mean, Real) and math.isfinite(mean)):
            rule = " takes a finite number for each term's name, such as 0.6 for a share of 60%"
            raise DataError(POPULATION, f"{rule}; got {mean!r} for {name!r}.", code="bad_argument")
    return {name: float(mean) for name, mean in target.items()}


def unknown_term(name: str, known: Sequence[str]) -> DataError:
    """The error for a mean of something that is no term. `known` are names to show in its place."""
    return DataError(
        POPULATION,
        f" gives a mean for {name!r}, which is no term of this design; it has {listing(known, 12)}. Name a term as "
        "the balance table does, with a level as in 'sex=female'. ",
        _add(),
        code="unknown_column",
    )


def _add() -> Message:
    how = Option("rebalance.covariates")
    return Message("To add a term, put it in the covariates or in ", how, ".")


def _is_flag(term: TermSpec) -> bool:
    return any(part.kind == "flag" for part in term)


def _pattern(term: TermSpec) -> str:
    """How the names of a term's columns look, before its levels and knots are known."""
    shapes = {"levels": "{}=LEVEL", "spline": "spline({})[K]", "power": "{}"}
    powers = ["" if part.power == 1 else f"^{part.power}" for part in term]
    return ":".join(shapes[p.kind].format(p.column.label) + power for p, power in zip(term, powers, strict=True))


def _could_name(term: TermSpec, name: str) -> bool:
    if len(term) == 1 and term[0].kind == "power":
        label, power = term[0].column.label, term[0].order
        return name.partition(" (")[0] == label or name == (label if power == 1 else f"{label}^{power}")
    marks = {"levels": "{}=", "flag": "{}=", "spline": "spline({})[", "power": "{}"}
    return all(marks[part.kind].format(part.column.label) in name for part in term)
