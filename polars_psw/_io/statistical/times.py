"""Dates and times in Stata, SAS and SPSS files, which store them as numbers with a display format."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import polars as pl

from polars_psw._io.overrides import Format

_Kind = Literal["date", "datetime", "clock", "duration", "w", "m", "q", "h", "y"]
_DAY = 86_400  # seconds
_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# Whole names, since a user's own format may begin with one of them, as DAYGRP does.
_SAS: dict[_Kind, str] = {
    "date": "DATE|DAY|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|NENGO|WEEKDAT[EX]|WEEKDAY|WEEKV|WORDDAT[EX]|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?",
    "datetime": "DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR)|[BE]8601(D[TNXZ]|LX)|MDYAMPM|TOD",
    "clock": "TIME|TIMEAMPM|HHMM",
}
_SPSS: dict[_Kind, str] = {"date": "[AEJS]?DATE", "datetime": "DATETIME|YMDHMS", "clock": "TIME", "duration": "DTIME"}
_STATA_CLOCK = re.compile(r"%t[cC](?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[_:.,+ -]|!.)+")


@dataclass(frozen=True)
class TimeColumn:
    """How one column's numbers count time. A `clock` is a time of day, if all of its values fit in one."""

    format: Format
    kind: _Kind

    @classmethod
    def of(cls, format: Format, shown_as: str | None) -> "TimeColumn | None":
        """The time column that a display format implies; None for a plain number."""
        shown_as = shown_as or ""
        if format == "stata":
            kind = _stata_kind(shown_as)
        else:
            name = shown_as.upper().rstrip("0123456789.")
            patterns = _SAS if format == "sas" else _SPSS
            kind = next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name)), None)
        return None if kind is None else cls(format, kind)

    def fits_in_a_day(self, stored: pl.Expr) -> pl.Expr:
        """Whether all of the numbers are times of day."""
        return self._ticks(stored, 10**6).is_between(0, _DAY * 10**6, closed="left").all()

    def beyond_a_day(self) -> "TimeColumn":
        """The column type for a `clock` whose values are not all times of day: a duration, or in Stata a datetime.

        Stata has no durations, and counts from 1960.
        """
        return TimeColumn(self.format, "datetime" if self.format == "stata" else "duration")

    def read(self, stored: pl.Expr) -> pl.Expr:
        """The numbers as dates or times."""
        epoch = (date(1970, 1, 1) - (date(1582, 10, 14) if self.format == "spss" else date(1960, 1, 1))).days
        stored = stored.cast(pl.Float64).fill_nan(None)
        match self.kind:
            case "date":
                days = stored / _DAY if self.format == "spss" else stored
                return (days.floor() - epoch).cast(pl.Int32, strict=False).cast(pl.Date)
            case "datetime" if self.format == "sas":
                return (self._ticks(stored, 10**6) - epoch * _DAY * 10**6).cast(pl.Datetime("us"))
            case "datetime":
                return (self._ticks(stored, 1000) - epoch * _DAY * 1000).cast(pl.Datetime("ms"))
            case "duration":
                return self._ticks(stored, 10**6).cast(pl.Duration("us"))
            case "clock":
                return (self._ticks(stored, 10**6) * 1000).cast(pl.Time)
        return _first_day(stored.floor().cast(pl.Int32, strict=False), self.kind)

    def _ticks(self, stored: pl.Expr, per_second: int) -> pl.Expr:
        factor = per_second / 1000 if self.format == "stata" else per_second
        return (stored.cast(pl.Float64) * factor).round().cast(pl.Int64, strict=False)


def _stata_kind(shown_as: str) -> _Kind | None:
    if _STATA_CLOCK.fullmatch(shown_as):
        return "clock"
    kinds: dict[str, _Kind] = {"c": "datetime", "C": "datetime", "d": "date"}
    kinds |= {"w": "w", "m": "m", "q": "q", "h": "h", "y": "y"}
    return "date" if shown_as.startswith("%d") else kinds.get(shown_as[2:3]) if shown_as.startswith("%t") else None


def _first_day(stored: pl.Expr, unit: str) -> pl.Expr:
    """The first day of each Stata period: a week, month, quarter, half-year or year.

    A year is stored as itself, and the others count from 0 at the start of 1960.
    """
    if unit == "y":
        return pl.date(stored, 1, 1)
    year = 1960 + stored // _PER_YEAR[unit]
    within = stored % _PER_YEAR[unit]
    if unit == "w":  # every year has 52 weeks, and the last is longer
        return pl.date(year, 1, 1) + pl.duration(weeks=within)
    return pl.date(year, 1 + within * (12 // _PER_YEAR[unit]), 1)
