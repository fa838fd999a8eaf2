"""The commands that weight, check, match and score. Importing this gives the application all of its commands."""

from pathlib import Path
from typing import Annotated

import polars as pl

from polars_psw._api import tudor
from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.progress import preferring
from polars_psw._cli import gate, publishing, study_commands, syntax  # noqa: F401
from polars_psw._cli.app import Output, app, open_input, result
from polars_psw._cli.destination import check_destination, protect
from polars_psw._cli.flags import SWITCH, Text, Texts, flattened, given
from polars_psw._cli.formats import WRITERS
from polars_psw._cli.options.balancing import PopulationFlags, RebalanceFlags
from polars_psw._cli.options.design import DesignFlags
from polars_psw._cli.options.estimates import ESTIMANDS, SubgroupFlags
from polars_psw._cli.options.matching import MatchFlags
from polars_psw._cli.options.reading import InputFlags
from polars_psw._cli.output import interruptibly, send_result, send_rows
from polars_psw._cli.score.flags import ScoreFlags
from polars_psw._io.changes import FileStates, files_of
from polars_psw._methods.balance.balance import balance as balance_table
from polars_psw._methods.scoring import file
from polars_psw._methods.scoring.expressions.subgroups import text_inputs
from polars_psw._methods.scoring.fit import whole_model
from polars_psw._present.tables.arrange import lay_out_result

__all__ = ["app"]


def _shown(rows: pl.LazyFrame, schema: pl.Schema, design: DesignFlags) -> list[str]:
    """The columns that a terminal gets: the treatment, and those that the command added."""
    treatment = design.group(schema)
    added = [name for name in rows.collect_schema() if name not in schema]
    return [treatment, *added] if isinstance(treatment, str) else added


@app.command()
@flattened
def weights(
    *,
    design: DesignFlags,
    output: Output = None,
    estimand: Annotated[Texts, result("NAME", ESTIMANDS)] = None,
    name: Annotated[Text, result("NAME", "Of the weight's column. Default: balancing_weight.")] = None,
    score_name: Annotated[Text, result("NAME", "Of the score's column; '' for none. Default: propensity.")] = None,
    stabilize: Annotated[bool, result(SWITCH, "Multiply by each group's share of the rows.", "--stabilize")] = False,
    rebalance: RebalanceFlags,
    other: PopulationFlags,
    source: InputFlags,
) -> None:
    """Add each row's propensity score and balancing weight.

    psw weights people.csv --treatment smoker --covariates age,sex -o out.parquet
    """
    other.protect(output)
    frame, schema = open_input(source, design, output, design, rebalance)
    first, *others = design.estimands(estimand, other, schema)
    if others:
        raise DataError(
            "psw weights adds one weight, so it takes one --estimand. Run it for each, with --name.",
            code="bad_argument",
        )
    names = given(name=name)
    if score_name is not None:
        names["score_name"] = score_name or None
    rows = design.on(frame, rebalance).weights(first, stabilize=stabilize, **names)
    send_rows(rows, output, _shown(rows, schema, design))


@app.command()
@flattened
def balance(
    *,
    design: DesignFlags,
    output: Output = None,
    estimand: Annotated[Texts, result("A,B", ESTIMANDS)] = None,
    max_smd: Annotated[float | None, result("X", "Exit with 3 if a weighted |smd| is above X, or null.")] = None,
    balance_covariates: Annotated[Texts, result("A,B,C", "The table's terms. Default: --covariates.")] = None,
    ks: Annotated[bool, result(SWITCH, "Add the largest gap between distribution functions.", "--ks")] = False,
    subgroups: SubgroupFlags,
    rebalance: RebalanceFlags,
    other: PopulationFlags,
    source: InputFlags,
) -> None:
    """Compare the groups' covariates, before and after weighting.

    psw balance people.csv --treatment smoker --covariates age,sex --max-smd 0.1
    """
    if max_smd is not None:
        check.between("--max-smd", max_smd, 0)
    other.protect(output)
    frame, schema = open_input(source, design, output)
    terms = syntax.terms(balance_covariates, "--balance-covariates", schema)
    state, wanted = design.state(frame, rebalance), design.estimands(estimand, other, schema)
    runner = balance_table(state, wanted, terms, ks, subgroups.breakdown(state.roles))
    table = send_result(runner, output, lay_out_result)
    if max_smd is not None:
        gate.enforce(table, max_smd)


@app.command()
@flattened
def match(*, design: DesignFlags, matching: MatchFlags, output: Output = None, source: InputFlags) -> None:
    """Keep the matched rows, with match_id, match_weight and, under --replace, match_unit.

    psw match people.csv --treatment smoker --covariates age,sex -o pairs.parquet
    """
    frame, schema = open_input(source, design, output, design, matching)
    rows = tudor.match(
        frame, design.group(schema), design.terms(schema), **design.options(schema), **matching.options(schema)
    )
    send_rows(rows, output, _shown(rows, schema, design))


@app.command()
@flattened
def fit(
    *,
    design: DesignFlags,
    output: Annotated[str, result("PATH", "The .json file to write.", "--output", "-o")],
    source: InputFlags,
) -> None:
    """Fit the score model and save it, for psw score. With --by, one file holds every subgroup's.

    psw fit people.csv --treatment smoker --covariates age,sex -o model.json
    """
    check_destination(output, source.file, [".json"])
    protect(output, design.labels, "the file of labels")
    with preferring(design.progress):
        frame = source.scan()
    state = design.state(frame, RebalanceFlags())
    file.refuse_expressions(c.label for c in [*state.roles.covariates, *state.roles.by] if c.given.name is None)
    file.save(interruptibly(lambda: whole_model(state)), output)


@app.command()
@flattened
def score(*, scoring: ScoreFlags, output: Output = None, source: InputFlags) -> None:
    """Add each row's score from a saved model, and with --estimand its weight.

    psw score new.csv --model-file model.json --max-drift 0.25 -o out.parquet
    """
    check_destination(output, source.file, WRITERS)
    recipe = scoring.load(output)
    files = FileStates(files_of([Path(source.file).expanduser()]))
    with files.blamed():
        with preferring(scoring.progress):
            frame = source.scan_for(output, scoring, used=scoring.columns(recipe), labels=text_inputs(recipe))
        run = scoring.on(recipe, frame, files)
        send_rows(run.rows(), output, run.added, gated=scoring.max_drift is not None)
