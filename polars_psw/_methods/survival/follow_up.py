"""The arguments that the methods for a time to an event have in common, and the checks of their values."""

from datetime import timedelta

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Formula, Message, Method, Option, Part, Remedy, count, name_list, say
from polars_psw._base.warning_log import EVERYWHERE
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.encoding.inspection import Rule, enforce, negative_rule, quoted_value
from polars_psw._data.grouping import ROWS, Counts
from polars_psw._data.selection import RowFilter
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import both, total, within
from polars_psw._numeric.survival.time_grid import TimeGrid
from polars_psw._run.facts import Timing
from polars_psw._spec.catalogue import how_to_read_text
from polars_psw._spec.columns import is_text
from polars_psw._spec.events import CAUSE, CENSORED, COMPETING, Events
from polars_psw._spec.roles import Roles
from polars_psw._weights.state import Run

_MOST_CODES = 50
_SHOWN = 5


class FollowUp:
    """A checked time, event and entry."""

    def __init__(
        self, roles: Roles, time: object, event: object, *, entry: object, cause: object = None, censored: object = 0,
        takes_cause: bool = True,
    ) -> None:  # fmt: skip
        """Check the arguments. `takes_cause` says whether the method has the option `cause`, for messages."""
        catalogue = roles.catalogue
        self.time = roles.outcome(catalogue.one(time, "time"), "time")
        self.events = Events.of(roles, event, cause, censored)
        self.entry = None if entry is None else catalogue.outcome(catalogue.one(entry, "entry"), "entry")
        self.values = [self.time, self.events.status, *filter(None, [self.entry])]
        self.others = [self.events.codes]
        self._takes_cause = takes_cause
        if self.entry and (self.entry.given.dtype == pl.Duration) != (self.time.given.dtype == pl.Duration):
            types = (
                f"{self.entry.label!r} is {self.entry.given.dtype} and {self.time.label!r} is {self.time.given.dtype}"
            )
            finding = f" must be on the same clock as the time, but {types}. Make both Durations, or both numbers."
            raise DataError(Option("entry"), finding, code="column_type")

    def timing(self, horizon: float | None = None) -> Timing:
        """The `Timing` that a result records of these columns."""
        return Timing(
            time=self.time.label,
            event=self.events.codes.label,
            cause=self.events.cause,
            in_days=self.time.given.dtype == pl.Duration,
            horizon=horizon,
        )

    def grid(self, distinct: Floats) -> TimeGrid:
        """The `TimeGrid` of some distinct times in ascending order, at the precision of the columns."""
        return TimeGrid.of(distinct, single=any(c.given.dtype == pl.Float32 for c in (self.time, self.entry) if c))

    def in_units(self, name: Part, value: object, *, closed: bool) -> float:
        """A time that the user gave, in the units of the column: days, if that is a Duration."""
        if isinstance(value, timedelta | np.timedelta64):
            if self.time.given.dtype != pl.Duration:
                finding = f" is a timedelta, but {self.time.label!r} is a number, whose unit is unknown. Give a number."
                raise DataError(check.subject(name), finding, code="bad_argument")
            value = float(value / (timedelta(days=1) if isinstance(value, timedelta) else np.timedelta64(1, "D")))
        return check.between(name, value, 0, closed=closed)

    def times(self, times: object) -> Floats:
        """The `times` that the user gave, each once and in ascending order."""
        given = list(times) if isinstance(times, np.ndarray) and times.ndim else check.several(times)
        if not given:
            raise DataError(Option("times"), " is empty. Give one or more.", code="bad_argument")
        return np.unique([self.in_units(Message("Each of ", Option("times")), t, closed=True) for t in given])

    def check(self, run: Run) -> None:
        """Refuse times that cannot be, and codes that are not what they were said to be."""
        among, keys = considered(run.roles), [self.events.codes.key, self.events.status.key]

        def codes(block: Block) -> Counts:
            return Counts(block.select(keys), keys)

        counting = within(RowFilter(keep=among), total(codes, whole=True))
        _, found = run.execute(both(enforce(self._rules(), among), counting))
        table = found.table.drop_nulls().sort(keys[0])
        by_status = [table.filter(pl.col(keys[1]) == code).select(keys[0], ROWS) for code in range(COMPETING + 1)]
        if self.events.cause is None:
            self._require_one_cause(by_status)
        else:
            self._require_codes(run, by_status, name_list("level", table[keys[0]]))

    def _rules(self) -> list[Rule]:
        time, entry = self.time, self.entry
        rules = [negative_rule(time, "A time", "Count it from the start of follow-up.")]
        if entry is not None:
            remedy = Message(
                "Give both on one clock, such as the ages at entry and at exit. Leave out rows that were never at risk "
                "with ",
                Option("subset"),
                ", or give them a short time at risk.",
            )
            late = (entry.number >= time.number * (1 - 1e-12)) & entry.number.is_not_nan()
            rules += [
                negative_rule(entry, "An entry", "For a row that was at risk from the start, give 0."),
                Rule(
                    column=entry, broken=late, demand=f"An entry must be before the row's {time.label!r}", remedy=remedy
                ),
            ]
        return rules

    def _require_one_cause(self, by_status: list[pl.DataFrame]) -> None:
        events, label = self.events, self.events.codes.label
        # With 0 for censoring, the event must be 1. With another code for it, the event may be any one value.
        strays = by_status[COMPETING] if events.censored == 0 else by_status[CAUSE]
        allowed = 0 if events.censored == 0 else 1
        if strays.height <= allowed:
            return
        values = strays.to_series().head(_SHOWN).to_list()
        lacks_zero = events.censored == 0 and not by_status[CENSORED].height
        shown = ", ".join(map(quoted_value, values))
        text = is_text(events.codes.given.dtype)
        demand = "An event code must be 0 or 1, Boolean or Yes/No"
        if events.censored != 0:
            demand = "There must be one code for an event"
        finding = f"{demand}, but {label!r} has {count(int(strays[ROWS].sum()))} with {shown}. "
        cause = Message(Option("cause", values[-1] if text or events.censored != 0 else 1))
        if text and events.censored == 0:
            cause = Message(cause, " and the label of censoring as ", Option("censored", ...))
        methods = Message(Method("incidence"), ", ", Method("risk"), " or ", Method("hazard_ratio"))
        competing = Message(
            "Other codes may be competing events, which prevent the one of interest, as death prevents a relapse. To "
            "recode those as censoring would overstate its risk. Give ",
            cause,
            "" if self._takes_cause else Message(" to ", methods),
            ". ",
        )
        if text:
            raise DataError(finding, competing, how_to_read_text(label, values[-1]), code="column_type")
        if lacks_zero and values == [2]:
            uncensored = Message("If no row is censored and the two codes compete, give ", Option("cause", ...))
            also = Message(" and ", Option("censored", None), "" if self._takes_cause else Message(" to ", methods))
            raise DataError(finding, self._for_one_and_two(), uncensored, also, ".", code="invalid_values")
        if lacks_zero:
            competing = Message(competing, "No row has 0, so give the code of censoring as ", Option("censored", ...))
            competing = Message(competing, " too. ")
        recode = "If there is only one kind of event, recode it as 1 for the event and 0 for censoring."
        raise DataError(finding, competing, recode, code="invalid_values")

    def _for_one_and_two(self) -> Message:
        """The remedy for R's coding, of 1 for censoring and 2 for the event, in a form that this method takes."""
        recode = Message("give the event as ", Formula("equals", self.events.codes.label, 2))
        remedy = Message("give ", Option("censored", 1)) if self._takes_cause else recode
        return Message("If 1 marks censoring and 2 the event, as in R, ", remedy, ". ")

    def _require_codes(self, run: Run, by_status: list[pl.DataFrame], found: Message) -> None:
        events, label = self.events, self.events.codes.label
        if (codes := sum(own.height for own in by_status)) > _MOST_CODES:
            finding = f"An event has at most {_MOST_CODES} codes, but {label!r} has {codes:,}. "
            raise DataError(finding, "Check that it is not the column of times.", code="invalid_values")
        if not by_status[CAUSE].height:
            finding = f" is not a value of {label!r}, which has {found}. Give one of those."
            raise DataError(Option("cause", events.cause), finding, code="bad_argument")
        if by_status[CENSORED].height or events.censored is None:
            return
        unknown = say(
            "{censored} is not a value of {column}, which has {found}, so every {row} would have an event. ",
            censored=Option("censored", events.censored),
            column=events.codes.mention,
            found=found,
        )
        remedy = Remedy("Give the value that marks censoring, or ", Option("censored", None), " if there is none.")
        message = Message(unknown, remedy)
        if events.censored == 0 and is_text(events.codes.given.dtype):
            raise DataError(message, code="bad_argument")
        run.state.warnings.add("no_censoring", EVERYWHERE, message)
