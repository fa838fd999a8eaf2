"""The flags of `psw score`, checked against the model and the input's columns."""

import shlex
from dataclasses import dataclass
from typing import Annotated

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, message_of, warn
from polars_psw._base.messages import Option, listing
from polars_psw._base.names import PRIVATE
from polars_psw._cli import syntax
from polars_psw._cli.destination import protect
from polars_psw._cli.flags import ShowProgress, Text, Texts, panel, refuse
from polars_psw._cli.gate import GateError
from polars_psw._cli.score.run import ScoreRun, Weighing
from polars_psw._cli.stderr import reporter
from polars_psw._io.changes import FileStates
from polars_psw._methods.scoring import file
from polars_psw._methods.scoring.drift.drift import require_record, sources_of
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.checked import WEIGHT, tilt_of
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._spec.catalogue import Catalogue

option, result = panel("Scoring"), panel("Result")
_ESTIMAND = "Add this weight too, for which FILE needs the treatment: ato, ate, att, focal(GROUP) and so on."
_MAX_DRIFT = "Write nothing, and exit with 3, if a column has gone missing or has moved by more than this."


@dataclass(frozen=True)
class ScoreFlags:
    """The flags that say which model scores which rows, and what is added to them."""

    model_file: Annotated[str, option("PATH", "The model that psw fit saved.")]
    max_drift: Annotated[float | None, option("SMD", _MAX_DRIFT)] = None
    unseen: Annotated[Text, option("RULE", "For a level or subgroup not seen in the fit: error (default) or null.")] = (
        None
    )
    subset: Annotated[Text, option("SQL", "The rows to score, such as 'age >= 18'. The others get null.")] = None
    estimand: Annotated[Texts, result("NAME", _ESTIMAND)] = None
    weight: Annotated[Texts, result("A,B", "Sampling or base weights, which multiply that weight.")] = None
    name: Annotated[Text, result("NAME", "Of the weight's column. Default: balancing_weight.")] = None
    score_name: Annotated[Text, result("NAME", "Of the score's column; '' for none. Default: propensity.")] = None
    progress: ShowProgress = None

    def load(self, output: str | None) -> Recipe:
        """Load the saved model, and check the flags as far as they can be without the input."""
        if self.max_drift is not None:
            check.between("--max-drift", self.max_drift, 0)
        if self.unseen is not None:
            check.choice("unseen", self.unseen, ("error", "null"))
        if self.estimand is None:
            reason = "without --estimand, since no weight is added. Give that too"
            refuse(reason, name=self.name, weight=self.weight)
            if self.score_name == "":
                raise DataError("With --score-name '' and no --estimand there is nothing to add.", code="bad_argument")
        recipe = file.load(self.model_file)
        protect(output, self.model_file, "the model")
        if self.max_drift is not None:
            require_record(recipe)
        elif recipe.record is None:
            note = "The model was first saved in format 1, so drift is not looked for. Fit it again to have that."
            reporter().tell("info", note, code="no_record")
        return recipe

    def columns(self, recipe: Recipe) -> list[str]:
        """The names of the input columns that the model reads."""
        sources = [*sources_of(recipe), recipe.frequency, recipe.treatment if self.estimand else None]
        return [source.name for source in sources if source is not None and source.name is not None]

    def on(self, recipe: Recipe, frame: pl.LazyFrame, files: FileStates) -> ScoreRun:
        """The run that the flags describe."""
        schema = frame.collect_schema()
        catalogue = Catalogue(schema)
        self._require_columns(recipe, catalogue)
        scores = [] if self.score_name == "" else recipe.score_names(self.score_name or "propensity")
        check.unused_names(scores, schema, "Choose another with ", Option("score_name"), ".")
        weighing = self._weighing(recipe, catalogue, scores)
        subset = self._subset(recipe, catalogue)
        return ScoreRun(
            recipe=recipe,
            frame=frame,
            files=files,
            subset=subset,
            scores=scores,
            weighing=weighing,
            allow_unseen=self.unseen == "null",
            max_drift=self.max_drift,
            progress=self.progress,
        )

    def _require_columns(self, recipe: Recipe, catalogue: Catalogue) -> None:
        for source in sources_of(recipe):
            try:
                catalogue.one(source.name, "The model")
            except DataError as error:
                if self.max_drift is None:
                    raise
                finding = "The rows fail --max-drift, since a column has gone missing. "
                raise GateError(finding, message_of(error), code="drift") from None

    def _subset(self, recipe: Recipe, catalogue: Catalogue) -> pl.Expr | None:
        if self.subset is None:
            about = recipe.about
            if limits := " and ".join(filter(None, [about.subset, None if recipe.by else about.subgroup])):
                warn(
                    f"The model was fitted only on the rows where {limits}, but every row is scored. Choose such rows "
                    "with --subset, or give --subset true to score all.",
                    code="subset_ignored",
                )
            return None
        given = catalogue.one(syntax.sql(self.subset, "--subset", catalogue.schema), "subset")
        if given.dtype != pl.Boolean:
            finding = f"--subset must be a Boolean expression, but {given.label!r} is {given.dtype}."
            raise DataError(finding, code="column_type")
        return given.expr

    def _weighing(self, recipe: Recipe, catalogue: Catalogue, scores: list[str]) -> Weighing | None:
        if self.estimand is None:
            return None
        inputs.treatment_part(recipe)
        try:
            catalogue.one(recipe.treatment.name, "The model's treatment")
        except DataError as error:
            remedy = " A weight needs it; for the scores alone, leave --estimand out."
            raise DataError(message_of(error), remedy, code=error.code) from None
        if "population" in map(str.lower, syntax.texts(self.estimand, "--estimand")):
            finding = "A saved model cannot weight to another population, which needs a fit to these very rows."
            raise DataError(finding, " Use psw weights --population.", code="unsupported")
        dtype = pl.Series(recipe.groups, strict=False).dtype
        first, *others = syntax.estimands(self.estimand, recipe.treatment.label, dtype)
        if others:
            finding = "psw score adds one weight, so it takes one --estimand. Run it for each, with --name."
            raise DataError(finding, code="bad_argument")
        name = check.text("name", WEIGHT if self.name is None else self.name)
        check.unused_names([name], [*catalogue.schema, *scores], "Choose another with ", Option("name"), ".")
        if recipe.weights and self.weight is None:
            warn(
                f"The model was fitted on rows weighted by {listing(recipe.weights)}, but {name!r} leaves that out. "
                f"Multiply it in with --weight {shlex.quote(','.join(recipe.weights))}, or confirm with --weight ''.",
                code="weight_ignored",
            )
        named = None if self.weight == [""] else syntax.columns(self.weight, "--weight", catalogue.schema)
        factors = [catalogue.number(given, "--weight") for given in catalogue.many(named, "--weight")]
        by_key = {f"{PRIVATE}weight{i}": column for i, column in enumerate(factors)}
        return Weighing(name=name, tilt=tilt_of(recipe, first), factors=by_key)
