"""The means that `psw.population` asks for, in the units of a design's own terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError, FitError, PswError, message_of
from polars_psw._base.messages import Function, Message, Name, Option, Remedy, count, listing, name_list, say
from polars_psw._data.batches import BLOCK_ROWS, Batch
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm, level_name, levels_of
from polars_psw._data.encoding.rare_flags import RareFlags
from polars_psw._data.sources.intake import open_frame
from polars_psw._data.sources.source import batches_of
from polars_psw._io.changes import watching
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.matrix import assemble
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import Column, Given, is_text, reading
from polars_psw._spec.population import POPULATION, Population, unknown_term
from polars_psw._spec.roles import Roles, set_names
from polars_psw._spec.terms import columns_of
from polars_psw._weights.steps.rebalancing.out_of_reach import with_every_level
from polars_psw._weights.steps.rebalancing.weights import TargetMeans

_WEIGHT, _COPIES = "weight", "copies"  # the other columns are under private keys
_IN_POPULATION = Message("In the frame of ", Function("population"), ": ")


def terms_with_means(means: dict[str, float], terms: Sequence[FittedTerm], *, in_subgroup: bool) -> list[int]:
    """Which of the terms have a mean given for one of their columns. A name that none has is an error."""
    plain = Encoding([replace(term, first_level=0) for term in terms])
    owners = dict(zip(plain.names[1:], plain.owners[1:].tolist(), strict=True))
    for name, mean in means.items():
        if name not in owners and not in_subgroup:
            raise unknown_term(name, [plain.names[j] for j in plain.shown[1:]])
        if name not in owners and mean:
            finding = say(
                "The population has a mean of {mean:.6g} for {term}, but no {row} has that term. ",
                mean=mean,
                term=Name("term", name),
            )
            raise FitError(finding, Remedy("Leave it out."), code="out_of_reach")
    named = sorted({owners[name] for name in means if name in owners})
    _refuse_gaps(means, [terms[i] for i in named])
    return named


def _refuse_gaps(means: dict[str, float], named: Sequence[FittedTerm]) -> None:
    """Refuse a mean that is given for a covariate with missing values.

    A known mean is that of recorded values, but the term's own would also count the rows in which it is missing.
    """
    for part in (part for term in named for part in term.parts if part.kind != "flag"):
        share = means.get(f"{part.label}={level_name(None)}")
        if (part.fill is not None and share != 0) or (None in part.levels and share is None):
            raise DataError(
                POPULATION,
                f" gives a mean for {part.label!r}, which is missing in some rows. Those rows would count as ",
                "a level of their own" if part.fill is None else "the study's own mean",
                ", so the recorded values would not have that mean. Impute it and give ",
                Option("imputation", ...),
                ", or leave those rows out with ",
                Option("missing", "drop"),
                ".",
                code="missing_values",
            )


def aim_at_means(means: dict[str, float], encoding: Encoding) -> TargetMeans:
    """The `TargetMeans` for known means. The `encoding` has every level, and is centred and scaled but not mixed."""
    found = np.array([1.0, *(means.get(name, np.nan) for name in encoding.names[1:])])
    dense, conditioning = slice(encoding.dense_width), encoding.conditioning
    found[dense] = (found[dense] - conditioning.centre) * conditioning.scale
    return TargetMeans(encoding=encoding, source="given", of_population=True, means=found, named=means)


@dataclass(frozen=True, kw_only=True)
class Members:
    """A frame of a population's members, as a query for the columns that a design reads, under the design's keys."""

    query: pl.LazyFrame
    columns: list[Column]
    by: list[Column]  # the design's, if the frame has them all; and its `imputation`, if the frame is a stack too
    missing: str
    flags: list[Column]  # that the design holds sparse, and so reads as 0 or 1 alone

    @classmethod
    def of(cls, population: Population, roles: Roles, rare: RareFlags) -> "Members":
        """Check the frame's columns against the design's. Only the numbers of any imputed data sets are read."""
        columns = columns_of(roles.balanced_terms)
        try:
            frame, catalogue = open_frame(population.frame)
            if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
                raise DataError("Partitions are not taken. Give psw.scan(folder).", code="unsupported")
            by = roles.by if all(column.given.roots <= set(catalogue.schema) for column in roles.by) else []
            by = [*by, *_stacked_by(frame.lazy(), catalogue, roles)]
            exprs = [_counterpart(column, catalogue).alias(column.key) for column in dict.fromkeys([*columns, *by])]
            weight, copies = _weight_and_copies(population, catalogue, roles.frequency)
        except PswError as error:
            raise DataError(_IN_POPULATION, message_of(error), code=error.code) from None
        query = frame.lazy().select(*exprs, weight.alias(_WEIGHT), copies.alias(_COPIES))
        flags = [column for column in columns if column.numeric and column.key in rare]
        return cls(query=query, columns=columns, by=by, missing=roles.missing, flags=flags)

    def aim(self, encoding: Encoding, key: pl.DataFrame) -> TargetMeans:
        """The members' weighted means m, with their covariance Σv²(x − m)(x − m)′/(Σv)², as `TargetMeans`.

        `key` holds the subgroup's values of `by`.

        A row that stands for c members has their total weight v, and so adds v²/c to the sum.
        """
        plain = with_every_level(encoding)
        first, named = np.zeros(encoding.width), np.zeros(plain.width)
        second = np.zeros((encoding.width, encoding.width))
        for frame in self._batches(key):
            self._check_terms(frame, encoding.terms)
            block = Batch.of(frame).block()
            v, matrix = block.values(_WEIGHT), encoding.matrix(block)
            first += matrix.sums(v[None])[0]
            second += assemble(matrix.gram(v * v / block.values(_COPIES)))
            named += sum(part.sums(v[None, some])[0] for some, part in plain.pieces(block))
        if not first[0] > 0:
            kind = FitError if self.by else DataError
            finding = say("no {row} is left to take the means from. ")
            raise kind(_IN_POPULATION, finding, Remedy("Give it some."), code="no_rows")
        means = first / first[0]
        centring: Floats = np.outer(second[0], means)
        covariance = (second - centring - centring.T + second[0, 0] * np.outer(means, means)) / first[0] ** 2
        return TargetMeans(
            encoding=encoding,
            source="given",
            of_population=True,
            means=means,
            covariance=covariance,
            named=dict(zip(plain.names, (named / named[0]).tolist(), strict=True)),
        )

    def _batches(self, key: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Batches of the subgroup's members that have weight, with their values checked."""
        query = self.query
        for column in self.by:
            query = query.filter(pl.col(column.key).cast(pl.String).eq_missing(_spelled(key[column.key], query)))
        for frame in batches_of(query, BLOCK_ROWS):
            weight, copies = pl.col(_WEIGHT), pl.col(_COPIES)
            if frame.select(
                (copies.is_finite() & (copies >= 0) & (copies % 1 == 0)).not_().fill_null(True).any()
            ).item():
                whole = Message(
                    "the column of ", Option("frequency"), " must hold whole counts, from 0 up. Correct it."
                )
                raise DataError(_IN_POPULATION, whole, code="invalid_values")
            if frame.select((weight.is_finite() & (weight >= 0)).not_().fill_null(True).any()).item():
                rule = "a weight must not be null, negative or infinite. Correct it, or leave those rows out."
                raise DataError(_IN_POPULATION, rule, code="invalid_values")
            frame = frame.filter(weight > 0, copies > 0)
            if self.missing == "drop":
                frame = frame.filter(~pl.any_horizontal(column.is_missing for column in self.columns))
            self._check_values(frame)
            if frame.height:
                yield frame

    def _check_values(self, frame: pl.DataFrame) -> None:
        numbers = [column for column in self.columns if column.numeric]
        if infinite := _having(frame, numbers, [column.number.is_infinite() for column in numbers]):
            raise DataError(_IN_POPULATION, f"{listing(infinite)} has infinities. Replace them.", code="invalid_values")
        if odd := _having(frame, self.flags, [~(c.number.is_in([0.0, 1.0]) | c.is_missing) for c in self.flags]):
            finding = f"{listing(odd)} has other values than 0 and 1, which are all that the study has. Recode it."
            raise DataError(_IN_POPULATION, finding, code="invalid_values")
        if self.missing == "error" and (gappy := _having(frame, self.columns, [c.is_missing for c in self.columns])):
            finding = f"{listing(gappy)} has null or NaN values. Leave those rows out of it, or give the design "
            raise DataError(_IN_POPULATION, finding, Option("missing", "drop"), ".", code="missing_values")

    def _check_terms(self, frame: pl.DataFrame, terms: Sequence[FittedTerm]) -> None:
        """Refuse a level, or a missing number, that no row of the study has. The terms could not express it."""
        flagged = {part.key for term in terms for part in term.parts if part.kind == "flag"}
        parts = {(part.key, part.kind == "levels"): part for term in terms for part in term.parts}
        for part in parts.values():
            values = frame[part.key]
            if part.kind == "levels":
                new = [level for level in levels_of(values.unique().sort()) if level not in part.levels]
            else:
                new = [None] if part.key not in flagged and values.cast(pl.Float64).fill_nan(None).has_nulls() else []
            if new:
                names = [f"{part.label}={level_name(level)}" for level in new]
                finding = say(
                    "A weighted mean must lie among its group's values, but the population has {terms} ({levels}), "
                    "which no {row} of the study has. ",
                    terms=name_list("term", names, 4),
                    levels=count(len(new), "level"),
                )
                remedy = "Recode the population as the study is coded, merge rare levels, or leave those members out."
                raise FitError(finding, Remedy(remedy), code="out_of_reach")


def _stacked_by(frame: pl.LazyFrame, catalogue: Catalogue, roles: Roles) -> list[Column]:
    """The design's `imputation` column, in a list, if the frame holds several imputed data sets by it.

    Imputed data sets under another column are refused, since they would pass for more members.
    """

    def has_several(given: Given) -> bool:
        with watching(frame):
            return bool(frame.select(given.expr.n_unique()).collect(engine="streaming").item() > 1)

    own = roles.imputation
    if own is not None and own.given.roots <= set(catalogue.schema):
        return [own] if has_several(own.given) else []
    apart = {root for column in roles.by for root in column.given.roots}
    for name in set_names(catalogue.schema):
        if name not in apart and name.lower() != "imputation" and has_several(catalogue.one(name, "imputation")):
            rename = "" if own is None else f", or call that column {own.label!r} as in the study"
            finding = f"{name!r} numbers several imputed data sets, so each member would count several times. "
            raise DataError(finding, f"Keep one set{rename}.", code="imputation")
    return []


def _weight_and_copies(
    population: Population, catalogue: Catalogue, frequency: Column | None
) -> tuple[pl.Expr, pl.Expr]:
    """Each row's total weight, and how many members it stands for, which the design's column of counts may say."""
    is_counted = (
        frequency is not None and bool(frequency.given.roots) and frequency.given.roots <= set(catalogue.schema)
    )
    copies = _counterpart(frequency, catalogue).cast(pl.Float64) if frequency and is_counted else pl.lit(1.0)
    if population.weight is None:
        return copies, copies
    given = catalogue.one(population.weight, "Its weight")
    weight = catalogue.number(given, "Its weight").expr.cast(pl.Float64)
    has_counts = frequency is not None and frequency.given.roots <= given.roots
    return weight if has_counts else weight * copies, copies


def _counterpart(column: Column, catalogue: Catalogue) -> pl.Expr:
    """One of the design's columns, as it is read from the other frame."""
    own = column.given
    if not own.by_row:
        raise DataError(
            f"{own.label!r} looks at other rows, and would mean something else there. Make it a column of both frames.",
            code="unsupported",
        )
    given = catalogue.one(own.name or own.expr, "A covariate")
    if (is_text(given.dtype), reading(given.dtype)) != (is_text(own.dtype), reading(own.dtype)):
        finding = f"{own.label!r} is {given.dtype}, but in the study it is {own.dtype}. Convert it to the same kind."
        raise DataError(finding, code="column_type")
    if column.numeric:
        return catalogue.number(given, POPULATION, temporal=True).expr
    return catalogue.labels(given, "by").expr


def _spelled(value: pl.Series, query: pl.LazyFrame) -> pl.Expr:
    """A subgroup's value of one column, as the text that the query's own type would give it."""
    dtype = query.collect_schema()[value.name]
    return pl.lit((value if is_text(dtype) else value.cast(dtype, strict=False)).cast(pl.String).item(), pl.String)


def _having(frame: pl.DataFrame, columns: Sequence[Column], tests: Sequence[pl.Expr]) -> list[str]:
    """The labels of the columns whose test some row meets."""
    found = frame.select(test.any().alias(str(i)) for i, test in enumerate(tests)).row(0) if tests else ()
    return [column.label for column, met in zip(columns, found, strict=True) if met]
