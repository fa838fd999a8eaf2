"""Model terms with their fitted levels, knots and fills. Fitting, balance and saved models all encode through these."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.splines import natural_basis
from polars_psw._spec.terms import Kind

Level: TypeAlias = str | bool | int | float | None
MISSING = "<missing>"


def as_levels(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Cast a factor's values to a type that a saved model can hold: integer, Boolean, float or text."""
    if dtype.is_integer() or isinstance(dtype, pl.Boolean | pl.String):
        return expr
    if isinstance(dtype, pl.Decimal) and not dtype.scale:
        return expr.cast(pl.Int128)
    return expr.cast(pl.Float64) if dtype.is_numeric() else expr.cast(pl.String)


def levels_of(values: pl.Series) -> list[Level]:
    """A series' values as a list of levels, in the types that `as_levels` gives."""
    if values.dtype.is_integer() or values.dtype in (pl.String, pl.Boolean):
        return values.to_list()
    return values.to_frame("x").select(as_levels(pl.col("x"), values.dtype)).to_series().to_list()


def level_name(level: Level) -> str:
    """A level as the name of a term shows it.

    >>> [level_name(level) for level in (1.0, 2.5, True, None, "north")]
    ['1', '2.5', 'true', '<missing>', 'north']
    """
    if isinstance(level, float):
        exact = float(np.float32(level)) == level if abs(level) < 1e7 else False
        return str(int(level)) if level.is_integer() else str(np.float32(level) if exact else level)
    if level is None:
        return MISSING
    return str(level).lower() if isinstance(level, bool) else str(level)


@dataclass(frozen=True)
class TermPart:
    """One function of one column, with its knots, levels or fill."""

    key: str  # of the column
    label: str
    kind: Kind
    power: int = 1
    knots: tuple[float, ...] = ()
    levels: tuple[Level, ...] = ()  # the reference first, and any missing one last
    fill: float | None = None  # stands in for a missing number

    @property
    def is_plain(self) -> bool:
        """Whether the part is the numeric column itself, with no transformation or fill."""
        return self.kind == "power" and self.power == 1 and self.fill is None

    def names(self, first_level: int) -> list[str]:
        """The names of the part's columns. A factor has one for each level from the index `first_level` on."""
        match self.kind:
            case "levels":
                return [f"{self.label}={level_name(level)}" for level in self.levels[first_level:]]
            case "spline":
                return [f"spline({self.label})[{k}]" for k in range(1, max(2, len(self.knots)))]
            case "flag":
                return [f"{self.label}={MISSING}"]
        return [self.label if self.power == 1 else f"{self.label}^{self.power}"]

    def numbers(self, x: pl.Expr) -> list[pl.Expr]:
        """The part's columns, as expressions of the numeric column x. The part must not be a factor."""
        if self.kind == "flag":
            return [x.is_nan().fill_null(True).cast(pl.Float64)]
        if self.fill is not None:
            x = x.fill_nan(None).fill_null(self.fill)
        if self.kind == "spline":
            return natural_basis(x, self.knots)
        return [x if self.power == 1 else x.pow(self.power)]

    def arrays(self, x: Floats) -> list[Floats]:
        """The part's columns as arrays, from an array x with NaN for null. The part must not be a factor."""
        if self.kind == "flag":
            return [np.isnan(x).astype(float)]
        if self.fill is not None:
            x = np.where(np.isnan(x), self.fill, x)
        if self.kind == "spline":
            return natural_basis(x, self.knots)
        return [x if self.power == 1 else x**self.power]

    def code(self, x: pl.Expr) -> pl.Expr:
        """An expression for each value's index in `levels`, or null if absent. Whole numbers match in any type."""
        known = [level for level in self.levels if level is not None]
        if not known:
            code: pl.Expr = pl.lit(None, pl.UInt16)
        elif isinstance(known[0], str):
            code = x.cast(pl.String).cast(pl.Enum(map(str, known)), strict=False).to_physical()
        else:
            huge = any(isinstance(level, int) and abs(level) > 2**53 for level in known)
            dtype = pl.Int128 if huge else pl.Float64
            old = pl.Series(known if huge else [float(level) for level in known], dtype=dtype)
            number = x.cast(dtype, strict=False)  # text that is no number is an unseen level
            x = x if huge else pl.when(number.is_not_nan().fill_null(True)).then(x)
            width = pl.UInt16 if len(known) < 2**16 - 1 else pl.UInt32
            code = number.replace_strict(old, list(range(len(known))), default=None, return_dtype=width)
            if singles := _as_singles(known):
                single = number.cast(pl.Float32, strict=False).cast(pl.Float64)
                code = code.fill_null(single.replace_strict(singles, default=None, return_dtype=width))
        return pl.when(x.is_null()).then(len(known)).otherwise(code) if None in self.levels else code


def _as_singles(levels: Sequence[Level]) -> dict[float, int]:
    """A map from each fractional level, rounded to Float32, to its index, so that it is found at either width.

    Levels that round to the same Float32, or to a whole number, are left out.
    """
    fractions = {place: level for place, level in enumerate(levels) if isinstance(level, float) and level % 1}
    singles = {place: float(np.float32(level)) for place, level in fractions.items()}
    counts = Counter(singles.values())
    return {single: place for place, single in singles.items() if counts[single] == 1 and single % 1}


@dataclass(frozen=True)
class FittedTerm:
    """A fitted model term: a product of parts.

    Its columns run through the combinations of its numeric parts, and within each through the cells, which are the
    combinations of its factors' levels.
    """

    parts: tuple[TermPart, ...]
    first_level: int = 1  # a model leaves out each reference level; a balance table shows it

    @cached_property
    def factors(self) -> list[TermPart]:
        """The term's parts that are factors."""
        return [part for part in self.parts if part.kind == "levels"]

    @cached_property
    def numeric(self) -> list[TermPart]:
        """The term's parts that are not factors."""
        return [part for part in self.parts if part.kind != "levels"]

    @property
    def cells(self) -> int:
        """The number of combinations of factor levels that get a column; 1 if the term has no factor."""
        return math.prod(len(part.levels) - self.first_level for part in self.factors)

    @property
    def width(self) -> int:
        """The number of the term's columns in the model matrix."""
        return self.cells * math.prod(len(part.names(0)) for part in self.numeric)

    @property
    def label(self) -> str:
        """The term's name in messages, such as "age:sex"."""
        return ":".join(part.label for part in self.parts)

    def names(self) -> list[str]:
        """The name of each of its columns."""
        order = sorted(range(len(self.parts)), key=lambda i: self.parts[i].kind == "levels")
        combinations = itertools.product(*(self.parts[i].names(self.first_level) for i in order))
        return [":".join(name for _, name in sorted(zip(order, names, strict=True))) for names in combinations]

    def numbers(self, columns: dict[str, pl.Expr]) -> list[pl.Expr]:
        """One expression for each numeric combination; none if the term is of factors alone."""
        parts = [part.numbers(columns[part.key]) for part in self.numeric]
        return [reduce(mul, combination) for combination in itertools.product(*parts)] if parts else []

    def cell(self, codes: list[pl.Expr]) -> pl.Expr:
        """An expression for each row's cell, from its factors' codes: from 1 up, or 0 if any is at its reference."""
        if len(codes) == 1 and self.first_level:
            return codes[0]
        shifted = [code.cast(pl.Int32) - self.first_level for code in codes]
        cell = shifted[0]
        for part, code in zip(self.factors[1:], shifted[1:], strict=True):
            cell = cell * (len(part.levels) - self.first_level) + code
        return (cell + 1) * reduce(mul, [(code >= 0).cast(pl.Int32) for code in shifted])


def retuned(untrimmed: list[FittedTerm], trimmed: list[FittedTerm]) -> list[FittedTerm]:
    """The untrimmed terms, with the knots and fills learned from the rows that trimming keeps.

    The levels stay those of all rows, since a replicate may keep other rows.
    """
    learned = {(part.key, part.kind, len(part.knots)): part for term in trimmed for part in term.parts}

    def update(part: TermPart) -> TermPart:
        new = learned.get((part.key, part.kind, len(part.knots)), part)
        return replace(part, knots=new.knots, fill=part.fill if new.fill is None else new.fill)

    return [FittedTerm(tuple(map(update, term.parts))) for term in untrimmed]
