"""The flags of a design and of its survey."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

import polars as pl

from polars_psw._api.design import Design, lazy_design, open_state
from polars_psw._base.errors import DataError
from polars_psw._cli import syntax
from polars_psw._cli.flags import SWITCH, ShowProgress, Text, Texts, given, panel, refuse, running
from polars_psw._cli.options.balancing import PopulationFlags, RebalanceFlags
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import IntoColumn
from polars_psw._spec.estimands import IntoEstimand
from polars_psw._spec.options import DesignOptions, Survey
from polars_psw._spec.terms import Covariates
from polars_psw._weights.state import DesignState

design, survey = panel("Design"), panel("Survey")
_COVARIATES = (
    "Columns, factor(A), poly(A,DEGREE), spline(A,DF), interact(A,B), sql(EXPRESSION), starts_with(PREFIX); "
    "'' for none."
)
_SURVEY_FLAGS = (
    "strata", "psu", "fpc", "lonely_psu", "replicates", "replicate_method", "no_combined", "rho", "replicate_scale",
    "survey_df", "no_weighted_fit",
)  # fmt: skip


@dataclass(frozen=True)
class DesignFlags:
    """The flags that a command takes to make a design, as the user typed them."""

    treatment: Annotated[str, design("COLUMN", "The column that holds each row's group.")]
    covariates: Annotated[Texts, design("A,B,C", _COVARIATES)] = None
    treated: Annotated[Text, design("VALUE", "Marks the treated. Not needed for 0/1, yes/no or true/false.")] = None
    groups: Annotated[Texts, design("A,B,C", "All groups, reference first. Needed for more than two.")] = None
    subset: Annotated[Text, design("SQL", "The rows to analyse, such as \"age >= 18 AND sex = 'female'\".")] = None
    by: Annotated[Texts, design("A,B", "One model, and one set of results, for each subgroup.")] = None
    missing: Annotated[Text, design("RULE", "error (default), drop or indicator.")] = None
    model: Annotated[Text, design("NAME", "logit (default), probit or nested_logit.")] = None
    score: Annotated[Texts, design("COLUMN", "Scores made elsewhere; one column for each of 3 or more groups.")] = None
    trim: Annotated[Text, design("ALPHA", "Refit on rows with ALPHA < score < 1 - ALPHA; or 'optimal'.")] = None
    frequency: Annotated[Text, design("COLUMN", "Whole counts: each row stands for that many rows.")] = None
    imputation: Annotated[Text, design("COLUMN", "Numbers the stacked, completed data sets, which are pooled.")] = None
    base_weight: Annotated[Text, design("COLUMN", "Weights from an earlier step, such as match_weight.")] = None
    cluster: Annotated[Texts, design("A,B", "The columns that identify a cluster, for robust standard errors.")] = None
    labels: Annotated[Text, design("FILE", "A JSON object of words for people to read, by column or level.")] = None

    weight: Annotated[Text, survey("COLUMN", "The sampling weight.")] = None
    strata: Annotated[Texts, survey("A,B", "The columns that identify a sampling stratum.")] = None
    psu: Annotated[Texts, survey("A,B", "The columns that identify a primary sampling unit, within its stratum.")] = (
        None
    )
    fpc: Annotated[Text, survey("COLUMN", "The number of PSUs in the stratum's population.")] = None
    lonely_psu: Annotated[Text, survey("RULE", "For a stratum of one PSU: error (default), adjust, certainty.")] = None
    replicates: Annotated[Texts, survey("A,B,C", "The replicate weights, such as 'starts_with(BRRWT)'.")] = None
    replicate_method: Annotated[Text, survey("NAME", "brr, fay, jk1, jk2, jkn, sdr or bootstrap.")] = None
    no_combined: Annotated[bool | None, survey(SWITCH, "The replicates multiply --weight.", "--no-combined")] = None
    rho: Annotated[float | None, survey("X", "Fay's coefficient.")] = None
    replicate_scale: Annotated[Texts, survey("X", "Replaces the method's factor: one, or one per replicate.")] = None
    survey_df: Annotated[int | None, survey("N", "Replaces the design's degrees of freedom.")] = None
    no_weighted_fit: Annotated[bool | None, survey(SWITCH, "Fit the scores unweighted.", "--no-weighted-fit")] = None

    memory_limit: Annotated[Text, running("SIZE", "Larger data are streamed. Default: 2GB.")] = None
    spill: Annotated[
        Text, running("FOLDER", "Where larger data are kept between passes. Default: the temporary folder.")
    ] = None
    no_spill: Annotated[bool | None, running(SWITCH, "Keep no rows on disk, and read FILE again.", "--no-spill")] = None
    progress: ShowProgress = None

    def on(self, frame: pl.LazyFrame, rebalance: RebalanceFlags) -> Design[pl.LazyFrame]:
        """The design that the flags describe."""
        return lazy_design(self.state(frame, rebalance))

    def state(self, frame: pl.LazyFrame, rebalance: RebalanceFlags, outcomes: object = None) -> DesignState:
        """The state of the design that the flags describe. Its selectors skip the `outcomes`."""
        schema = frame.collect_schema()
        options = cast(DesignOptions, self.options(schema))
        return rebalance.of(open_state(frame, self.group(schema), self.terms(schema), options, outcomes), schema)

    def group(self, schema: pl.Schema) -> IntoColumn:
        """The treatment column."""
        return syntax.column(self.treatment, "--treatment", schema)

    def terms(self, schema: pl.Schema) -> Covariates | None:
        """The covariates, or None if the flag was not given."""
        return syntax.terms(self.covariates, "--covariates", schema)

    def estimands(self, values: Texts, other: PopulationFlags, schema: pl.Schema) -> list[IntoEstimand]:
        """The estimands in `values`, whose focal groups are read in the treatment's type."""
        return syntax.estimands(values, self.treatment, self._dtype(schema), other.estimand())

    def options(self, schema: pl.Schema) -> dict[str, Any]:
        """The keyword options of `Design` that the user set."""

        def label(text: str, where: str) -> Any:
            return syntax.label(text, where, self.treatment, self._dtype(schema))

        return given(
            treated=None if self.treated is None else label(self.treated, "--treated"),
            groups=[label(text, "--groups") for text in syntax.texts(self.groups, "--groups")] or None,
            subset=None if self.subset is None else syntax.sql(self.subset, "--subset", schema),
            by=syntax.columns(self.by, "--by", schema),
            missing=self.missing,
            model=self.model,
            score=syntax.columns(self.score, "--score", schema),
            trim=self._trim(),
            frequency=syntax.optional_column(self.frequency, "--frequency", schema),
            imputation=syntax.optional_column(self.imputation, "--imputation", schema),
            base_weight=syntax.optional_column(self.base_weight, "--base-weight", schema),
            cluster=syntax.unit(self.cluster, "--cluster", schema),
            survey=self._survey(schema),
            labels=self._labels(),
            memory_limit=self.memory_limit,
            spill=self._spill(),
            progress=self.progress,
        )

    def _dtype(self, schema: pl.Schema) -> pl.DataType:
        return Catalogue(schema).one(self.group(schema), "--treatment").dtype

    def _labels(self) -> Any:
        if self.labels is None:
            return None
        remedy = 'Give a JSON file that holds such as {"bmi": "Body mass index", "sex=F": "Women"}.'
        try:
            return json.loads(Path(self.labels).expanduser().read_bytes())
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            code = "file_not_found" if isinstance(error, FileNotFoundError) else "unreadable_file"
            raise DataError(f"--labels cannot read {self.labels!r}: {reason}. {remedy}", code=code) from error

    def _trim(self) -> float | str | None:
        if self.trim is None or self.trim == "optimal":
            return self.trim
        return syntax.number(self.trim, "--trim", "optimal")

    def _spill(self) -> str | bool | None:
        if not self.no_spill:
            return self.spill
        refuse("with --no-spill. Leave one out", spill=self.spill)
        return False

    def _survey(self, schema: pl.Schema) -> Survey | None:
        if self.weight is None:
            reason = "without --weight. Give the column of sampling weights, or for clusters alone use --cluster"
            refuse(reason, **{name: getattr(self, name) for name in _SURVEY_FLAGS})
            return None
        scale = syntax.numbers(self.replicate_scale, "--replicate-scale")
        options = given(
            weight=syntax.column(self.weight, "--weight", schema),
            strata=syntax.unit(self.strata, "--strata", schema),
            psu=syntax.unit(self.psu, "--psu", schema),
            fpc=syntax.optional_column(self.fpc, "--fpc", schema),
            lonely_psu=self.lonely_psu,
            replicates=syntax.columns(self.replicates, "--replicates", schema),
            method=self.replicate_method,
            combined=False if self.no_combined else None,
            rho=self.rho,
            scale=scale[0] if len(scale) == 1 else scale or None,
            df=self.survey_df,
            weighted_fit=False if self.no_weighted_fit else None,
        )
        return Survey(**options)
