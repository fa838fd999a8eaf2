"""Methods that estimate something. Each names its estimators and lays out their results; the rest is done here.

That is every kind of standard error, Rubin's rules over imputations, and the tests of interaction.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby, product
from typing import Generic, TypeAlias, TypeVar, cast

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Part, Remedy
from polars_psw._base.warning_log import Where
from polars_psw._inference.estimate import Estimator
from polars_psw._inference.inference import Inference
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.pooling import pooled
from polars_psw._inference.variance import VarianceEstimator
from polars_psw._numeric.plan import Plan, attempt, finished, together
from polars_psw._run.facts import CallFacts, Quantity, labels_of
from polars_psw._run.interaction import Warn, interaction
from polars_psw._run.request import Reads, Request, unless_failed
from polars_psw._run.result import ResultPart
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

P = TypeVar("P")
Cell: TypeAlias = tuple[Column, Target]  # an outcome and an estimand
Inferences: TypeAlias = list[Inference | None]


@dataclass(frozen=True, kw_only=True)
class Estimators:
    """What to estimate for one outcome under one estimand, in one set of rows."""

    each: Sequence[Estimator]  # called on the sample, and again on every replicate
    finish: Callable[[Inferences], Inferences] = list  # what is done with their results before any pooling
    labels: Hashable = None  # what their values stand for, where that depends on the rows
    n: int | None = None  # the rows behind them, if not all that are analysed


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The results of some `Estimators`, with their uncertainty. With no fields it stands for rows that have no fit."""

    inferences: Inferences = field(default_factory=list)
    labels: Hashable = None
    n: float | None = None
    n_excluded: float | None = None
    rows: list[TableRows] | None = None  # if a quicker way has laid them out already
    is_binary: bool | None = None  # whether the outcome is 0/1 in these rows; None if no estimator has looked

    def inference(self, place: int) -> Inference | None:
        """The result of the estimator at this place, if it has one."""
        return self.inferences[place] if self.inferences else None


Answer: TypeAlias = dict[Cell, Estimates]
_NO_FIT = Estimates()


class Estimation(Request[Answer], Generic[P]):
    """A request for estimates with standard errors. P is whatever its `prepare` gives to its `estimators`."""

    quantity: Quantity | None = None  # what it estimates, if tables and charts have words for that
    outcomes: list[Column]
    method: VarianceMethod
    variance: VarianceEstimator  # from `begin` on

    def check(self, run: Run) -> None:
        """Check the values, and work out anything that the imputations must have in common."""

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[P]:
        """Anything that all estimands, domains and replicates of one fit share, such as the terms of a model."""
        return finished(cast(P, None))

    @abstractmethod
    def estimators(self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: P) -> Plan[Estimators]:
        """What to estimate for one outcome under one estimand, in a fit or in a domain of it."""

    @abstractmethod
    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        """The table's rows for one outcome's `Estimates` under one estimand.

        For a test of interaction, the list needs one item for each inference, with a row for each value.
        """

    def pooled(self, inferences: Sequence[Inference]) -> Inference:
        """One estimator's results, pooled over the imputations. By default that is by Rubin's rules."""
        return pooled(inferences)

    # What the runner calls.

    def all_reads(self) -> Reads:
        return replace(self.reads, others=[*self.reads.others, *self.method.columns])

    def begin(self, run: Run) -> None:
        self.check(run)
        self.variance = VarianceEstimator(run, self.method)

    def outcome_sets(self, run: Run) -> list[list[Column]]:
        gappy = [y for y in self.outcomes if y not in self.reads.optional and run.data.n_missing[y]]
        complete = [y for y in self.outcomes if y not in gappy]
        return [outcomes for outcomes in [complete, *([y] for y in gappy)] if outcomes]

    def plan(self, run: Run, fits: list[SubgroupFit], outcomes: list[Column]) -> Plan[list[Answer | None]]:
        cells = list(product(outcomes, run.targets))
        prepared = yield from self.prepare(run, fits[0], outcomes)
        found = yield from together(
            attempt(together([self.estimators(run, fitted, *cell, prepared) for cell in cells])) for fitted in fits
        )
        asked = {
            fitted: each for fitted, own in zip(fits, found, strict=True) if (each := unless_failed(run, fitted, own))
        }
        flat = {fitted: [estimator for own in by_cell for estimator in own.each] for fitted, by_cell in asked.items()}
        inferences = yield from self.variance.on(run).infer_each(fits[0], flat)

        def answer(fitted: SubgroupFit) -> Answer:
            waiting, out = iter(inferences[fitted]), {}
            for cell, own in zip(cells, asked[fitted], strict=True):
                n = fitted.n if own.n is None else own.n
                finals = own.finish([next(waiting) for _ in own.each])
                out[cell] = Estimates(
                    inferences=finals,
                    labels=own.labels,
                    n=n,
                    n_excluded=fitted.n_excluded + fitted.n - n,
                    is_binary=_is_binary(finals),
                )
            return out

        return [answer(fitted) if fitted in asked else None for fitted in fits]

    def pool(self, run: Run, where: Where, answers: list[Answer]) -> Answer:
        return {cell: self._pool_cell(run, where, [answer[cell] for answer in answers]) for cell in answers[0]}

    def table_rows(self, run: Run, parts: list[list[ResultPart[Answer]]]) -> list[list[TableRows]]:
        cells = list(product(self.outcomes, run.targets))
        return [self._rows_of(run, own, cells) for own in parts]

    def facts(self, parts: list[list[ResultPart[Answer]]]) -> CallFacts:
        is_binary: dict[str, bool] = {}
        for part in chain.from_iterable(parts):
            for (y, _), estimates in chain.from_iterable(answer.items() for answer in part.answers):
                if estimates.is_binary is not None:
                    is_binary[y.label] = is_binary.get(y.label, True) and estimates.is_binary
        return replace(
            super().facts(parts),
            quantity=self.quantity,
            outcomes=labels_of(self.outcomes),
            binary=frozenset(label for label, flag in is_binary.items() if flag),
            level=self.method.level,
            se_method=self.method.name,
            bootstrap=self.method.bootstrap,
        )

    def _pool_cell(self, run: Run, where: Where, sets: list[Estimates]) -> Estimates:
        if any(own.labels != sets[0].labels for own in sets):
            failure = FitError(
                "The imputations must give the same terms or bins to be pooled, but some lack a level that others "
                "have. ",
                Remedy("Merge rare levels, or use fewer bins."),
                code="imputation",
            )
            if not where:
                raise failure
            run.state.warnings.add_failure(where, failure)
            return _NO_FIT
        by_estimator = zip(*(own.inferences for own in sets), strict=True)
        inferences = [self.pooled(own) if all(own) else None for own in by_estimator]
        n, n_excluded = np.mean(np.array([[own.n, own.n_excluded] for own in sets], dtype=float), axis=0)
        return replace(sets[0], inferences=inferences, n=n, n_excluded=n_excluded, is_binary=_is_binary(inferences))

    def _rows_of(self, run: Run, parts: list[ResultPart[Answer]], cells: list[Cell]) -> list[TableRows]:
        """The rows of one value of `by`. Each variable's levels get the p-values of their interaction."""
        warns: list[Warn] = [partial(_warn, run, part.where) for part in parts]
        found = {(i, cell): estimates_in(part, cell) for i, part in enumerate(parts) for cell in cells}
        rows = {(i, cell): own.rows or self.rows(own, warns[i]) for (i, cell), own in found.items()}
        for variable, numbers in groupby(range(1, len(parts)), lambda i: str(parts[i].variable)):
            levels = list(numbers)
            for cell in cells:
                for place in range(len(rows[0, cell])):
                    tested = [(own, warns[i]) for i in levels if (own := found[i, cell].inference(place))]
                    p_values = interaction(variable, cell[0], tested, found[0, cell].inference(place), warns[0])
                    for i in levels:
                        rows[i, cell][place]["p_interaction"] = p_values
        return [
            piece | {"outcome": y.label, "estimand": target.name} | parts[i].labels
            for (i, (y, target)), pieces in rows.items()
            for piece in pieces
        ]


def estimates_in(part: ResultPart[Answer], cell: Cell) -> Estimates:
    """A part's estimates for one outcome and estimand; an empty `Estimates` if its rows have no fit."""
    return next((answer[cell] for answer in part.answers if cell in answer), _NO_FIT)


def _warn(run: Run, where: Where, code: str, message: Part) -> None:
    run.state.warnings.add(code, where, message)


def _is_binary(inferences: Inferences) -> bool | None:
    found = [own.details["binary"] == 1 for own in inferences if own and "binary" in own.details]
    return bool(np.all(found)) if found else None
