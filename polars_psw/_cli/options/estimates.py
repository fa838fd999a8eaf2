"""The flags that the commands which estimate something have in common."""

from dataclasses import dataclass
from typing import Annotated, Any

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._cli import syntax
from polars_psw._cli.flags import SWITCH, Text, Texts, given, panel, refuse
from polars_psw._run.breakdown import Breakdown
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.options import Bootstrap, Outcome
from polars_psw._spec.roles import Roles

effect, error, follow_up = panel("Effect"), panel("Standard errors"), panel("Time to event")
models, levels = panel("Outcome model and dropout"), panel("Subgroups")
ESTIMANDS = (
    "ato (default), ate, att, atc, atm, aten, unweighted, trimmed(ALPHA), clipped(ALPHA), focal(GROUP), population."
)
METHODS = "auto (default), sandwich, corrected (for small samples), or fixed, which takes the weights as known."
_OUTCOMES = effect("A,B", "Numeric, Boolean, Yes/No or Duration columns, or such as 'sql(cost > 0)'.")
OptionalOutcomes = Annotated[Texts, _OUTCOMES]
NeededOutcomes = Annotated[list[str], _OUTCOMES]
Estimands = Annotated[Texts, effect("A,B", ESTIMANDS)]


@dataclass(frozen=True)
class ErrorFlags:
    """The flags for standard errors and confidence intervals."""

    se: Annotated[Text, error("NAME", METHODS)] = None
    bootstrap: Annotated[int | None, error("N", "Use N bootstrap replicates, each with a refit.", min=2)] = None
    bootstrap_kind: Annotated[Text, error("NAME", "resample (default) or fractional.")] = None
    seed: Annotated[int | None, error("N", "Of the bootstrap. Default: 0.")] = None
    level: Annotated[float | None, error("X", "Of the confidence interval. Default: 0.95.")] = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments `se` and `level`."""
        return {"se": self._se(), "level": 0.95 if self.level is None else self.level}

    def _se(self) -> Any:
        if self.bootstrap is not None:
            refuse("with --bootstrap. Leave one out", se=self.se)
            return Bootstrap(self.bootstrap, **given(seed=self.seed, kind=self.bootstrap_kind))
        refuse("without --bootstrap N. Give that too", seed=self.seed, bootstrap_kind=self.bootstrap_kind)
        if self.se not in (None, "auto", "sandwich", "corrected", "fixed"):
            raise DataError(
                f"--se must be auto, sandwich, corrected or fixed; got {self.se!r}. "
                "For a bootstrap, use --bootstrap N.",
                code="bad_argument",
            )
        return self.se or "auto"


@dataclass(frozen=True)
class ContrastFlags:
    """The flags that say which groups are compared, and on what scales."""

    scale: Annotated[Texts, effect("A,B", "difference (default), ratio or odds_ratio.")] = None
    compare: Annotated[Text, effect("NAME", "reference (default), or all: each pair of groups.")] = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments `scale` and `compare`."""
        scales = syntax.texts(self.scale, "--scale")
        return {"scale": scales or "difference", "compare": "reference" if self.compare is None else self.compare}


@dataclass(frozen=True)
class AugmentFlags:
    """The flags for an outcome model."""

    augment: Annotated[bool | None, models(SWITCH, "Add an outcome regression in each group.", "--augment")] = None
    augment_covariates: Annotated[Texts, models("A,B,C", "Its terms. Default: --covariates.")] = None
    augment_family: Annotated[Text, models("NAME", "gaussian (default), binomial or poisson.")] = None
    augment_offset: Annotated[Text, models("COLUMN", "Added to its linear predictor.")] = None

    def option(self, schema: pl.Schema) -> Outcome | None:
        """The value of `augment`."""
        terms = syntax.terms(self.augment_covariates, "--augment-covariates", schema)
        family = self.augment_family
        offset = syntax.optional_column(self.augment_offset, "--augment-offset", schema)
        if self.augment:
            return Outcome(terms, **given(family=family, offset=offset))
        reason = "without --augment. Give that too"
        refuse(reason, augment_covariates=terms, augment_family=family, augment_offset=offset)
        return None


@dataclass(frozen=True)
class DropoutFlags:
    """The flags for dropout weights, which make up for missing outcomes."""

    dropout: Annotated[bool | None, models(SWITCH, "Weight for the rows that have no outcome.", "--dropout")] = None
    dropout_covariates: Annotated[Texts, models("A,B,C", "The terms that predict it. Default: --covariates.")] = None

    def option(self, schema: pl.Schema) -> Any:
        """The value of `dropout`."""
        terms = syntax.terms(self.dropout_covariates, "--dropout-covariates", schema)
        return self.dropout if terms is None else terms


@dataclass(frozen=True)
class SubgroupFlags:
    """The flags that give the arguments of `Design.subgroups`."""

    subgroups: Annotated[Texts, levels("A,B", "Give all rows, and then each level of each of these columns.")] = None
    no_refit: Annotated[bool | None, levels(SWITCH, "Use the one score model in them all.", "--no-refit")] = None

    def breakdown(self, roles: Roles) -> Breakdown | None:
        """The `Breakdown` by the --subgroups variables; None if there are none."""
        variables = syntax.columns(self.subgroups, "--subgroups", roles.catalogue.schema)
        if variables is not None:
            return Breakdown.of(roles, variables, not self.no_refit)
        refuse("without --subgroups. Give that too", no_refit=self.no_refit)
        return None


@dataclass(frozen=True)
class FollowUpFlags:
    """The flags for a time to an event."""

    time: Annotated[Text, follow_up("COLUMN", "To the event or to censoring; a Duration counts days.")] = None
    event: Annotated[
        Text, follow_up("COLUMN", "1, true or Yes where the event was seen; or the code of its cause.")
    ] = None
    cause: Annotated[Text, follow_up("VALUE", "The event of interest. Other values compete with it.")] = None
    censored: Annotated[Text, follow_up("VALUE", "Marks censoring; '' if nothing does. Default: 0.")] = None
    entry: Annotated[Text, follow_up("COLUMN", "When follow-up began, if later than time 0.")] = None
    times: Annotated[Texts, follow_up("T1,T2", "The times to report.")] = None

    def options(self, schema: pl.Schema) -> dict[str, Any]:
        """The arguments of a `FollowUp`."""
        if self.time is None or self.event is None:
            raise DataError("--time and --event go together. Give both.", code="bad_argument")
        event = syntax.column(self.event, "--event", schema)
        found = Catalogue(schema).one(event, "--event")
        options: dict[str, Any] = {"time": syntax.column(self.time, "--time", schema), "event": event}
        options["entry"] = syntax.optional_column(self.entry, "--entry", schema)
        for name, text in given(cause=self.cause, censored=self.censored).items():
            options[name] = syntax.label(text, f"--{name}", found.label, found.dtype, role="event") if text else None
        return options

    def asked_times(self, *, needed: bool = False) -> list[float] | None:
        """The value of `times`."""
        if needed and self.times is None:
            raise DataError("Give --times, such as --times 365,730.", code="bad_argument")
        return syntax.numbers(self.times, "--times") or None
