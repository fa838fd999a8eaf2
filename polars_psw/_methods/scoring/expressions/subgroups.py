"""Finding each row's subgroup in a model of many, and its level among that subgroup's own."""

from collections.abc import Iterable
from functools import cached_property

import polars as pl

from polars_psw._data.encoding.fitted_terms import Level, TermPart
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.kinds import are_text
from polars_psw._methods.scoring.recipe import Input, Recipe


class SavedSubgroups:
    """A model's subgroups, each known by its place in the recipe. Without `by` there is one, which has every row."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe

    @cached_property
    def covariates(self) -> dict[str, tuple[TermPart, Input]]:
        """Each covariate's `TermPart` and `Input`, by its key. A factor has the levels of all subgroups."""
        recipe, found = self._recipe, {}
        for key, source in recipe.inputs.items():
            part = recipe.first.parts[key]
            if recipe.by and source.reading is None:
                part = _factor(key, source, (level for levels in self.levels(key) for level in levels))
            found[key] = part, source
        return found

    @cached_property
    def by(self) -> list[tuple[TermPart, Input]]:
        """The `TermPart` and `Input` of each column of `by`."""
        return [(_factor("", column.source, column.levels), column.source) for column in self._recipe.by]

    @property
    def factors(self) -> list[str]:
        """The keys of the inputs that are factors."""
        return [key for key, source in self._recipe.inputs.items() if source.reading is None]

    def levels(self, key: str) -> list[tuple[Level, ...]]:
        """Each subgroup's own levels of a factor."""
        return [() if model is None else model.parts[key].levels for model in self._recipe.models]

    def place(self) -> pl.Expr:
        """Each row's subgroup; null if its values of `by` were not seen together."""
        place: pl.Expr = pl.lit(0, pl.Int64)
        known = [0] * len(self._recipe.models)  # numbers the subgroups by their columns so far
        for (part, source), column in zip(self.by, self._recipe.by, strict=True):
            codes = {level: code for code, level in enumerate(part.levels)}
            pairs = [before * len(codes) + codes[level] for before, level in zip(known, column.levels, strict=True)]
            numbers = {pair: number for number, pair in enumerate(dict.fromkeys(pairs))}
            known = [numbers[pair] for pair in pairs]
            place = _recoded(place * len(codes) + inputs.read(part, source).cast(pl.Int64), numbers)
        return place

    def own_code(self, key: str, place: pl.Expr) -> pl.Expr:
        """The position of a row's level among those of its subgroup; null if it is none of them."""
        part, source = self.covariates[key]
        if not self._recipe.by:
            return inputs.read(part, source)
        codes = {level: code for code, level in enumerate(part.levels)}
        own = {
            number * len(codes) + codes[level]: position
            for number, levels in enumerate(self.levels(key))
            for position, level in enumerate(levels)
        }
        return _recoded(place * len(codes) + inputs.read(part, source).cast(pl.Int64), own)


def text_inputs(recipe: Recipe) -> dict[str, set[str]]:
    """The levels of each column that was text in the fit: among the covariates, in `by`, or as the treatment."""
    subgroups = SavedSubgroups(recipe)
    read = [(part.levels, source) for part, source in [*subgroups.by, *subgroups.covariates.values()]]
    read.append((tuple(value for value, _ in recipe.codes), recipe.treatment))
    found: dict[str, set[str]] = {}
    for levels, source in read:
        if source.name is not None and are_text(levels):
            found.setdefault(source.name, set()).update(level for level in levels if isinstance(level, str))
    return found


def _factor(key: str, source: Input, levels: Iterable[Level]) -> TermPart:
    distinct = sorted(dict.fromkeys(levels), key=lambda level: level is None)  # the missing level goes last
    return TermPart(key=key, label=source.label, kind="levels", levels=tuple(distinct))


def _recoded(number: pl.Expr, table: dict[int, int]) -> pl.Expr:
    return number.replace_strict(list(table), list(table.values()), default=None, return_dtype=pl.Int64)
