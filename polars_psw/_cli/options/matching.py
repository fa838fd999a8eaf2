"""The flags of `psw match`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import polars as pl

from polars_psw._cli import syntax
from polars_psw._cli.flags import SWITCH, Text, Texts, given, panel

option = panel("Matching")


@dataclass(frozen=True)
class MatchFlags:
    """The flags that give the rules of a matching."""

    distance: Annotated[Text, option("NAME", "mahalanobis (default) on the covariates, or score.")] = None
    caliper: Annotated[Text, option("X", "In standard deviations of the logit, or 'none'. Default: 0.2.")] = None
    ratio: Annotated[int | None, option("N", "The most matches for each focal unit. Default: 1.")] = None
    replace: Annotated[bool | None, option(SWITCH, "Let a unit serve in several sets.", "--replace")] = None
    exact: Annotated[Texts, option("A,B", "Columns on which a set must agree.")] = None
    method: Annotated[Text, option("NAME", "greedy (default) or optimal.")] = None
    skip_cost: Annotated[float | None, option("X", "The price at which 'optimal' may leave a focal unit out.")] = None
    focal: Annotated[Text, option("NAME", "Whom to find matches for: treated (default) or control.")] = None
    ties: Annotated[Text, option("RULE", "A tie goes to the first row (default), or to a random one.")] = None
    seed: Annotated[int | None, option("N", "For --ties random. Default: 0.")] = None

    def options(self, schema: pl.Schema) -> dict[str, Any]:
        """The keyword options of `match` that the user set."""
        options = given(**asdict(self) | {"exact": syntax.columns(self.exact, "--exact", schema)})
        if (caliper := self.caliper) is not None:
            options["caliper"] = None if caliper.lower() == "none" else syntax.number(caliper, "--caliper", "none")
        return options
