"""`Subgroups`, which `Design.subgroups` returns."""

from typing import TYPE_CHECKING

from polars_psw._api.answers import Answers, F
from polars_psw._base.errors import require
from polars_psw._present.describe import as_text
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.facts import facts_of, labels_of
from polars_psw._weights.state import DesignState

if TYPE_CHECKING:
    from polars_psw._api.effect_plots import EffectPlots


class Subgroups(Answers[F]):
    """A design's answers for all rows, and then for each level of each variable in turn.

    `Design.subgroups` makes it, and its methods take the same arguments as the design's. Its tables begin with
    `variable` and `subgroup`, which are null for all rows. Effects end with `p_interaction`, the p-value of the test
    that the effect is the same at every level of the variable.

    Examples
    --------
    >>> by_sex = psw.Design(people, "smoker", ["age", "sex", "bmi"]).subgroups("sex")
    >>> by_sex.summary().select("variable", "subgroup", "group", "n").rows()[-2:]
    [('sex', 'male', False, 621), ('sex', 'male', True, 306)]
    """

    __slots__ = ()

    def __init__(self, state: DesignState, breakdown: Breakdown, *, eager: bool) -> None:
        self._state = state
        self._breakdown = breakdown
        self._eager = eager

    @property
    def plot(self) -> "EffectPlots":
        """The chart of these subgroups, which is the forest plot `plot.effects`. It needs the `plot` extra.

        Examples
        --------
        >>> by_sex = psw.Design(people, "smoker", ["age", "sex", "bmi"]).subgroups("sex")
        >>> chart = by_sex.plot.effects("spend")
        """
        require("altair", "plot", "Plotting")
        from polars_psw._api.effect_plots import EffectPlots

        return EffectPlots(self._state, self._breakdown)

    def __repr__(self) -> str:
        assert self._breakdown is not None
        scores = "refitted in each" if self._breakdown.refit else "with the one model"
        variables = ", ".join(labels_of(self._breakdown.variables))
        return f"Subgroups of {variables}, {scores}, of {as_text(facts_of(self._state))}"
