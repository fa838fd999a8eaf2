"""The flags for exact balance, and for weighting to another population."""

from dataclasses import dataclass
from typing import Annotated

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._cli import syntax
from polars_psw._cli.destination import check_destination
from polars_psw._cli.flags import SWITCH, Text, Texts, panel, refuse
from polars_psw._io.scan import scan
from polars_psw._spec.estimands import Estimand, population
from polars_psw._weights.state import DesignState

option = panel("Exact balance")


@dataclass(frozen=True)
class RebalanceFlags:
    """The flags that say whether to rebalance the weights, and on what."""

    rebalance: Annotated[
        bool | None, option(SWITCH, "Move the weights until each group has the target's means.", "--rebalance")
    ] = None
    rebalance_covariates: Annotated[Texts, option("A,B,C", "The terms to rebalance on. Default: --covariates.")] = None

    def of(self, state: DesignState, schema: pl.Schema) -> DesignState:
        """The design's state, rebalanced if either flag asks for that."""
        terms = syntax.terms(self.rebalance_covariates, "--rebalance-covariates", schema)
        return state.rebalanced(terms) if self.rebalance or terms is not None else state


@dataclass(frozen=True)
class PopulationFlags:
    """The flags that give the target population of the estimand `population`."""

    population: Annotated[Texts, option("TERM=MEAN", "Weight to these known means: age=50,sex=female=0.6.")] = None
    population_file: Annotated[Text, option("FILE", "Weight to the population that this file samples.")] = None
    population_weight: Annotated[Text, option("COLUMN", "That file's sampling weight.")] = None

    def estimand(self) -> Estimand | None:
        """The `population` estimand that the flags describe; None if no population was given."""
        if self.population_file is not None:
            refuse("with --population-file. Leave one out", population=self.population)
            frame = scan(self.population_file)
            weight = syntax.optional_column(self.population_weight, "--population-weight", frame.collect_schema())
            return population(frame, weight=weight)
        refuse("without --population-file. Give that too", population_weight=self.population_weight)
        return None if self.population is None else population(self._means())

    def protect(self, output: str | None) -> None:
        """Refuse an output that would overwrite the population's file."""
        if self.population_file is not None:
            check_destination(output, self.population_file)

    def _means(self) -> dict[str, float]:
        means = {}
        for item in syntax.texts(self.population, "--population"):
            term, _, mean = item.rpartition("=")
            if not term or term.strip() in means:
                finding = f"--population takes TERM=MEAN once for each term, as in age=50,sex=female=0.6; got {item!r}."
                raise DataError(finding, code="bad_argument")
            means[term.strip()] = syntax.number(mean, f"--population, after {term}=,")
        return means
