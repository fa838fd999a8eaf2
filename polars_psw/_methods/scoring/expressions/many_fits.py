"""The fits of many subgroups as one native expression, whose size does not grow with their number.

Each row looks its coefficients, fills, knots and cuts up by its subgroup. For that, all subgroups must share one list
of terms. A term that a subgroup lacks gets coefficients of 0, and a spline is written out as powers of the distances
between its knots, which are padded to one number.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_psw._data.encoding.fitted_terms import FittedTerm, TermPart
from polars_psw._methods.scoring.expressions.lookup import looked_up
from polars_psw._methods.scoring.expressions.one_fit import added, recalibrated, through_stages
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Recipe, Stage
from polars_psw._numeric.adjustment import FAR
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.splines import natural_pieces
from polars_psw._spec.tilts import Cut


class _OwnTerm(NamedTuple):
    """One subgroup's term, with its coefficients (predictors × the term's width)."""

    term: FittedTerm
    coefficients: Floats


@dataclass(frozen=True, kw_only=True)
class SubgroupScoring:
    """Scores each row by the model of the subgroup at `place`. `value` reads an input: a number, or its own code."""

    recipe: Recipe
    place: pl.Expr
    value: Callable[[TermPart], pl.Expr]

    def scores(self, row: pl.Expr) -> tuple[pl.Expr, list[pl.Expr]]:
        """The struct `row` with the score fields added, and the expression for each group's score."""
        first, models = self.recipe.first, self.recipe.models
        cut = first.cut
        if cut is not None and cut.gamma is not None:
            gamma: Any = self._own([model and model.cut and model.cut.gamma for model in models])
            cut = Cut(gamma=gamma)
        families = [stage.family for stage in first.all_stages]
        return through_stages(row, families, len(self.recipe.groups), self._predictors, cut)

    def _own(self, values: Sequence[Any] | Floats) -> pl.Expr:
        """Each row's value, from one for each subgroup."""
        return looked_up(np.array(values, dtype=float), self.place)

    def _predictors(self, number: int, e: list[pl.Expr], eta: list[pl.Expr]) -> list[pl.Expr]:
        stages = [model.all_stages[number] if model else None for model in self.recipe.models]
        adjustment = self.recipe.first.all_stages[number].adjustment
        shares = [self._term(forms) for forms in _like_terms(stages)]
        if adjustment:
            shares += [self._adjustment(stages, j, e[j + 1], eta[j]) for j in range(len(eta))]
        floors = [stage.adjustment.floor if stage and stage.adjustment else 0.0 for stage in stages]
        floor = self._own(floors) if any(floors) else 0.0
        found = []
        for k in range(len(eta)):
            intercept = self._own([stage and stage.coefficients[k][0] for stage in stages])
            own = added([intercept, *(share[k] for share in shares)])
            found.append(recalibrated(own, adjustment.method, k, e, floor) if adjustment else own)
        return found

    def _term(self, forms: dict[int, _OwnTerm]) -> list[pl.Expr]:
        """What one term adds to each predictor, from its form in the subgroups that have it."""
        example = next(iter(forms.values())).term
        columns = [self._columns(forms, i) for i in range(len(example.numeric))]
        numbers = [reduce(mul, combination) for combination in itertools.product(*columns)] if columns else [None]

        # Each subgroup has a slice of the table: 0 for the reference, then its cells. Without factors it has one entry.
        lead = 1 if example.factors else 0
        sizes = [self._level_counts(part) - 1 for part in example.factors]
        cells = np.prod(sizes, axis=0) if sizes else np.ones(len(self.recipe.models), dtype=int)
        starts = np.cumsum([0, *(cells + lead)])
        table = np.zeros((len(self.recipe.groups) - 1, len(numbers), starts[-1]))
        widths, has_splines = [len(part) for part in columns], any(part.kind == "spline" for part in example.numeric)
        for place, form in forms.items():
            own = _in_powers(form, widths) if has_splines else form.coefficients[:, None]
            table[:, :, starts[place] + lead : starts[place + 1]] = own

        position = self.place
        if example.factors:
            position = looked_up(starts, self.place) + self._cell(example.factors, sizes)
        return [
            added([looked_up(c, position) * (1.0 if x is None else x) for x, c in zip(numbers, rows, strict=True)])
            for rows in table
        ]

    def _level_counts(self, factor: TermPart) -> Any:
        return np.array([max(1, len(levels)) for levels in SavedSubgroups(self.recipe).levels(factor.key)])

    def _cell(self, factors: list[TermPart], sizes: list[Any]) -> pl.Expr:
        """Each row's cell among the factors' level combinations, or 0 if any is at its reference level.

        It is numbered as in `FittedTerm.cell`, but each subgroup has its own number of levels.
        """
        codes = [self.value(part) for part in factors]
        if len(codes) == 1:
            return codes[0]
        cell = codes[0] - 1
        for code, size in zip(codes[1:], sizes[1:], strict=True):
            cell = cell * looked_up(size, self.place) + (code - 1)
        return (cell + 1) * reduce(mul, [(code > 0).cast(pl.Int64) for code in codes])

    def _columns(self, forms: dict[int, _OwnTerm], i: int) -> list[pl.Expr]:
        """The columns of a term's numeric part i."""
        parts = {place: form.term.numeric[i] for place, form in forms.items()}
        example, places = next(iter(parts.values())), range(len(self.recipe.models))
        x = self.value(example)
        if example.kind == "flag":
            return example.numbers(x)
        if any(part.fill is not None for part in parts.values()):
            x = x.fill_null(self._own([parts[place].fill if place in parts else 0 for place in places]))
        if example.kind == "spline":
            return self._powers(x, [parts[place].knots if place in parts else () for place in places])
        return [x if example.power == 1 else x.pow(example.power)]

    def _powers(self, x: pl.Expr, knots: list[tuple[float, ...]]) -> list[pl.Expr]:
        """A spline's columns: powers of x clipped to each span between knots, which `natural_pieces` combines.

        A subgroup with fewer knots repeats its last.
        """
        most = max(1, *map(len, knots))
        padded = np.array([[*own, *(own[-1:] or [0.0]) * (most - len(own))] for own in knots], dtype=float).T
        columns = [(x - self._own(padded[0])).clip(None, 0.0), (x - self._own(padded[-1])).clip(0.0, None)]
        for low, high in itertools.pairwise(padded):
            span = (x - self._own(low)).clip(0.0, self._own(high - low))
            columns += [span, span.pow(2), span.pow(3)]
        return columns

    def _adjustment(self, stages: list[Stage | None], j: int, score: pl.Expr, eta: pl.Expr) -> list[pl.Expr]:
        """What a recalibration adds to each predictor, from the earlier score and predictor j."""
        points = [stage.adjustment.points[j] if stage and stage.adjustment else () for stage in stages]
        is_spline = any(stage and stage.adjustment and stage.adjustment.method == "spline" for stage in stages)
        if is_spline:
            columns = self._powers(eta.clip(-FAR, FAR), points)
        else:
            cuts = itertools.zip_longest(*points, fillvalue=math.inf)
            columns = [(score > self._own(cut)).cast(pl.Float64) for cut in cuts]
        table = np.zeros((len(self.recipe.groups) - 1, len(columns), len(stages)))
        for place, stage in enumerate(stages):
            if stage is not None and stage.adjustment is not None:
                widths = [max(1, len(own) - 1) if is_spline else len(own) for own in stage.adjustment.points]
                first = len(stage.coefficients[0]) - sum(widths[j:])
                own = np.array(stage.coefficients)[:, first : first + widths[j]]
                own = own @ natural_pieces(points[place]) if is_spline else own
                table[:, : own.shape[1], place] = own
        nothing = [pl.lit(0.0)]
        return [added([x * self._own(c) for x, c in zip(columns, rows, strict=True)] or nothing) for rows in table]


def _like_terms(stages: list[Stage | None]) -> list[dict[int, _OwnTerm]]:
    """For each term that any subgroup has, its form in each subgroup that does, by that subgroup's place."""
    found: dict[Hashable, dict[int, _OwnTerm]] = {}
    spans: dict[int, list[tuple[Hashable, slice]]] = {}  # by identity, since most subgroups share one list of terms
    for place, stage in enumerate(stages):
        if stage is None:
            continue
        if id(stage.terms) not in spans:
            spans[id(stage.terms)] = list(_spans(stage.terms))
        coefficients = np.array(stage.coefficients)
        for term, (kind, span) in zip(stage.terms, spans[id(stage.terms)], strict=True):
            found.setdefault(kind, {})[place] = _OwnTerm(term, coefficients[:, span])
    return list(found.values())


def _spans(terms: list[FittedTerm]) -> Iterator[tuple[Hashable, slice]]:
    """For each term: a key that identifies it in every subgroup, and the slice of its coefficients."""
    repeats: Counter[Hashable] = Counter()  # two splines of one column look alike
    start = 1
    for term in terms:
        parts = tuple((part.key, part.kind, part.power) for part in term.parts)
        repeats[parts] += 1
        yield (parts, repeats[parts]), slice(start, start + term.width)
        start += term.width


def _in_powers(form: _OwnTerm, widths: list[int]) -> Floats:
    """A term's coefficients (predictors × numbers × cells), with each spline's rewritten for `_powers`.

    `widths` gives the number of columns of each numeric part.
    """
    term, values = form.term, form.coefficients
    own = [max(1, len(part.knots) - 1) for part in term.numeric]
    values = values.reshape(len(values), *own, term.cells)
    for axis, (part, width) in enumerate(zip(term.numeric, widths, strict=True), 1):
        if part.kind == "spline":
            pieces = natural_pieces(part.knots)
            padded = np.zeros((len(pieces), width))
            padded[:, : pieces.shape[1]] = pieces
            values = np.moveaxis(np.moveaxis(values, axis, -1) @ padded, -1, axis)
    return values.reshape(len(values), math.prod(widths), term.cells)
