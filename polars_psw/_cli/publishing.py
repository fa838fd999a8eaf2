"""The commands that write for people: Table 1, and the report."""

from typing import Annotated, Any

import polars as pl

from polars_psw._base.progress import preferring
from polars_psw._cli import syntax
from polars_psw._cli.app import Output, app, open_input, result
from polars_psw._cli.destination import check_destination, protect
from polars_psw._cli.flags import Text, Texts, flattened, given, refuse
from polars_psw._cli.options.balancing import PopulationFlags, RebalanceFlags
from polars_psw._cli.options.design import DesignFlags
from polars_psw._cli.options.effect import SummaryFlags
from polars_psw._cli.options.estimates import (
    ESTIMANDS,
    AugmentFlags,
    ContrastFlags,
    DropoutFlags,
    ErrorFlags,
    Estimands,
    FollowUpFlags,
    OptionalOutcomes,
    SubgroupFlags,
    effect,
)
from polars_psw._cli.options.reading import InputFlags
from polars_psw._cli.output import send_result
from polars_psw._methods.balance.table_one import table_one as characteristics
from polars_psw._present.tables.table_one import table_one_layout

Medians = Annotated[Texts, result("A,B", "The numeric variables of Table 1 that get a median and quartiles.")]


@app.command()
@flattened
def table_one(
    *,
    design: DesignFlags,
    output: Output = None,
    estimand: Annotated[Texts, result("A,B", ESTIMANDS)] = None,
    table_covariates: Annotated[Texts, result("A,B,C", "The table's variables. Default: --covariates.")] = None,
    median: Medians = None,
    rebalance: RebalanceFlags,
    other: PopulationFlags,
    source: InputFlags,
) -> None:
    """Describe each group's covariates before and after weighting, as a paper's Table 1 does.

    psw table-one people.csv --treatment smoker --covariates age,sex -o table1.docx
    """
    other.protect(output)
    frame, schema = open_input(source, design, output)
    state, wanted = design.state(frame, rebalance), design.estimands(estimand, other, schema)
    variables = syntax.terms(table_covariates, "--table-covariates", schema)
    runner = characteristics(state, wanted, variables, syntax.columns(median, "--median", schema))
    send_result(runner, output, table_one_layout)


@app.command()
@flattened
def report(
    *,
    design: DesignFlags,
    output: Annotated[str, result("PATH", "The .html file to write.", "--output", "-o")],
    median: Medians = None,
    outcome: OptionalOutcomes = None,
    estimand: Estimands = None,
    contrast: ContrastFlags,
    modifiers: Annotated[Texts, effect("A,B", "Add a regression in which these terms modify the effect.")] = None,
    family: Annotated[Text, effect("NAME", "Of that regression: gaussian (default), binomial or poisson.")] = None,
    gamma: Annotated[Texts, effect("X,Y", "Add bounds for hidden confounding of these strengths.")] = None,
    augment: AugmentFlags,
    dropout: DropoutFlags,
    follow_up: FollowUpFlags,
    summary: SummaryFlags,
    subgroups: SubgroupFlags,
    error: ErrorFlags,
    rebalance: RebalanceFlags,
    other: PopulationFlags,
    source: InputFlags,
) -> None:
    """Write a study as one HTML page: its methods, participants, Table 1, effects and balance.

    psw report people.csv --treatment smoker --covariates age,sex --outcome spend -o report.html
    """
    check_destination(output, source.file, [".html", ".htm"])
    protect(output, design.labels, "the file of labels")
    other.protect(output)
    with preferring(design.progress):
        frame = source.scan()
    schema = frame.collect_schema()
    options = given(
        median=syntax.columns(median, "--median", schema),
        modifiers=syntax.terms(modifiers, "--modifiers", schema),
        family=family,
        gamma=syntax.numbers(gamma, "--gamma") or None,
        augment=augment.option(schema),
        dropout=dropout.option(schema),
        subgroups=syntax.columns(subgroups.subgroups, "--subgroups", schema),
        horizon=summary.horizon,
        ties=summary.ties,
    )
    if subgroups.subgroups is None:
        refuse("without --subgroups. Give that too", no_refit=subgroups.no_refit)
    options |= contrast.options() | error.options() | _follow_up(follow_up, schema)
    design.on(frame, rebalance).report(
        output,
        syntax.columns(outcome, "--outcome", schema),
        estimand=design.estimands(estimand, other, schema),
        refit=not subgroups.no_refit,
        **options,
    )


def _follow_up(flags: FollowUpFlags, schema: pl.Schema) -> dict[str, Any]:
    """The report's options for a time to an event, if any of their flags was given."""
    if flags == FollowUpFlags():
        return {}
    return flags.options(schema) | {"times": flags.asked_times()}
