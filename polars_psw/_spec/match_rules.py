"""The options of a matching."""

from dataclasses import dataclass

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import InPython, Message, Option
from polars_psw._spec.roles import Roles


@dataclass(frozen=True)
class MatchRules:
    """The checked options that say how matched sets are formed. `psw.match` explains each field."""

    distance: str = "mahalanobis"
    caliper: float | None = 0.2
    ratio: int = 1
    replace: bool = False
    exact: object = None
    method: str = "greedy"
    skip_cost: float | None = None
    focal: str = "treated"
    ties: str = "first"
    seed: int = 0

    def __post_init__(self) -> None:
        check.choice("distance", self.distance, ("mahalanobis", "score"))
        check.choice("method", self.method, ("greedy", "optimal"))
        check.choice("focal", self.focal, ("treated", "control"))
        check.choice("ties", self.ties, ("first", "random"))
        check.whole("ratio", self.ratio, 1)
        check.flag("replace", self.replace)
        if self.caliper is not None:
            check.between(Message(Option("caliper"), InPython(", if not None,")), self.caliper, 0)
        if check.whole("seed", self.seed, 0) and self.ties != "random":
            need = Option("ties", "random")
            raise DataError(Option("seed"), " breaks ties at random, so it needs ", need, ".", code="bad_argument")
        if self.skip_cost is not None:
            check.between("skip_cost", self.skip_cost, 0, closed=True)
            if self.method != "optimal":
                reason = " is a price in an optimal matching, so it needs "
                raise DataError(Option("skip_cost"), reason, Option("method", "optimal"), ".", code="bad_argument")

    def in_words(self, roles: Roles) -> str:
        """The matching, as a methods section would put it."""
        distance = "the Mahalanobis distance" if self.distance == "mahalanobis" else "the logit of the score"
        parts = [f"{self.method} {self.ratio}:1 matching to the {self.focal} group on {distance}"]
        parts.append("with replacement" if self.replace else "without replacement")
        if self.caliper is not None:
            parts.append(f"within a caliper of {self.caliper} standard deviations of the logit")
        if exact := roles.catalogue.many(self.exact, "exact"):
            parts.append(f"exactly on {', '.join(given.label for given in exact)}")
        if self.skip_cost is not None:
            parts.append(f"at a skip cost of {self.skip_cost}")
        return ", ".join(parts)
