"""The columns of a result that hold its findings: their order, their headings and their cells."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from polars_psw._present.labels import NOTHING, decimals, p_value
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.confidence import interval_name
from polars_psw._present.tables.digits import (
    NOISE,
    USUAL_PLACES,
    Number,
    are_years,
    fixed,
    per_cent,
    places_of_largest,
    sizes,
    written,
)
from polars_psw._present.tables.estimates import Estimates
from polars_psw._present.tables.keys import of_risks
from polars_psw._present.tables.layout import Heading
from polars_psw._present.tables.treatment import group_heading

# In the order in which they are shown.
_HEADINGS = {
    "estimate": "Estimate",
    "low": "Lower bound",
    "high": "Upper bound",
    "conf_low": "Lower limit",
    "conf_high": "Upper limit",
    "gamma": "Γ",
    "gamma_interval": "Γ for the interval",
    "e_value": "E-value",
    "e_value_interval": "E-value for the interval",
    "smd": "SMD",
    "p_value": "p",
    "p_joint": "p for equal means",
    "p_interaction": "p for interaction",
    "score_low": "Lowest score",
    "score_high": "Highest score",
    "n": "Participants",
    "fitted_mean": "Mean at the fit",
    "mean": "Mean",
    "reference_mean": "Reference mean",
    "difference": "Difference",
    "sd": "SD",
    "median": "Median",
    "q1": "Lower quartile",
    "q3": "Upper quartile",
    "variance_ratio": "Variance ratio",
    "ks": "KS",
    "asb": "ASB",
    "predicted": "Mean score",
    "observed": "Observed share",
    "n_matched": "Matched",
    "n_unmatched": "Unmatched",
    "n_at_risk": "At risk",
    "n_events": "Events",
    "n_missing": "Missing",
    "n_excluded": "Excluded",
    "ess": "Effective sample size",
    "max_weight_share": "Largest weight's share",
    "variance_inflation": "Variance inflation",
    "missing_share": "Missing",
    "outside_share": "Out of range",
    "std_error": "SE",
    "df": "df",
    "se_method": "Standard error",
}
_ON_THE_SCALE = ("estimate", "low", "high", "conf_low", "conf_high", "std_error")
_IN_UNITS = ("fitted_mean", "mean", "reference_mean", "difference", "sd", "median", "q1", "q3")
_TWO_PLACES = ("gamma", "gamma_interval", "e_value", "e_value_interval", "variance_ratio", "variance_inflation", "asb")
_ABSENT_IF_NULL = ("df", "mean", "reference_mean", "e_value", "e_value_interval", "median", "q1", "q3")


@dataclass(frozen=True)
class ShownColumn:
    """One column as it is shown."""

    name: str  # of the frame's column, or of the first of those that it joins
    heading: Heading
    cells: list[str]


def is_tipping_point(result: KnownFrame) -> bool:
    """Whether the table is one of tipping points, where `gamma` is a finding. In `sensitivity` it names the row."""
    return not any(map(result.has, ("low", "high", "conf_low", "conf_high")))


def measures_of(result: KnownFrame, estimate: str) -> list[ShownColumn]:
    """The formatted columns of findings, which are our columns that are not keys. `estimate` heads the estimate."""
    return list(_Measures(result, estimate).each())


class _Measures:
    """Formats a table's columns of findings, one at a time."""

    def __init__(self, result: KnownFrame, estimate: str) -> None:
        self._result = result
        self._estimate = estimate
        self._estimates = Estimates(result)
        self._unit_places = self._estimates.places_of_means() if result.has("estimate") else _term_places(result)
        self._years = _rows_of_years(result)

    def each(self) -> Iterator[ShownColumn]:
        result = self._result
        joined = dict(self._joined())
        done = {name for names in joined for name in names}
        starts = {names[0]: measure for names, measure in joined.items()}
        for name in filter(result.has, _HEADINGS):
            absent = name in _ABSENT_IF_NULL and result.is_constant(name) and result.values(name)[0] is None
            if name in starts:
                yield starts[name]
            elif (
                name not in done
                and not (absent and len(result.own) > 1)
                and (name != "gamma" or is_tipping_point(result))
            ):
                yield ShownColumn(name, self._heading(name), self._cells(name))

    def _joined(self) -> Iterator[tuple[tuple[str, ...], ShownColumn]]:
        """The columns that are shown as one, such as an estimate and its limits, each with the names that it joins."""
        result, estimates = self._result, self._estimates
        if result.has("estimate", "conf_low", "conf_high"):
            heading = Heading(f"{self._estimate} ({interval_name(result)})")
            yield ("estimate", "conf_low", "conf_high"), ShownColumn("estimate", heading, estimates.with_intervals())
        elif result.has("conf_low", "conf_high"):
            cells = estimates.ranges("conf_low", "conf_high")
            yield ("conf_low", "conf_high"), ShownColumn("conf_low", Heading(interval_name(result)), cells)
        if result.has("low", "high"):
            yield (
                ("low", "high"),
                ShownColumn("low", Heading("Bounds on the estimate"), estimates.ranges("low", "high")),
            )

    def _heading(self, name: str) -> Heading:
        result = self._result
        if name in ("mean", "reference_mean") and result.has("mean", "reference_mean"):
            column = "group" if name == "mean" else "reference"
            named = result.has(column) and result.is_constant(column)
            text = group_heading(result.words, result.values(column)[0]) if named else column.capitalize()
            return Heading(text, ("Risk" if result.height and all(of_risks(result)) else "Mean",))
        if name == "mean" and result.has("fitted_mean"):
            return Heading("Mean now")
        return Heading(self._estimate if name == "estimate" else _HEADINGS[name], words=name == "se_method")

    def _cells(self, name: str) -> list[str]:
        values, digits = self._result.values(name), self._result.digits
        if name in _ON_THE_SCALE:
            return self._estimates.cells(name)
        if name in _IN_UNITS:
            cells = [written(value, digits, places) for value, places in zip(values, self._unit_places, strict=True)]
            return [
                cell.replace(",", "") if is_year else cell for cell, is_year in zip(cells, self._years, strict=True)
            ]
        if name == "se_method":
            return [NOTHING if value is None else value for value in values]
        if name.startswith("p_"):
            return list(map(p_value, values))
        if name.endswith("_share"):
            return [per_cent(value, digits) for value in values]
        if name in ("n", "df") or name.startswith("n_"):
            return [fixed(value, 0) for value in values]
        places = 2 if name in _TWO_PLACES else 0 if name == "ess" else USUAL_PLACES
        if name in ("score_low", "score_high", "predicted", "observed"):  # a rare treatment has small scores
            places = max(places, places_of_largest(values) - 1)
        return [written(value, digits, places) for value in values]


def _units(result: KnownFrame) -> list[Hashable]:
    """A key for each row's unit of measurement: its outcome, term and variable."""
    return list(zip(*map(result.values, ("outcome", "term", "variable")), strict=True))


def _by_unit(result: KnownFrame, names: Sequence[str]) -> dict[Hashable, list[Number]]:
    found: dict[Hashable, list[Number]] = defaultdict(list)
    for unit, *values in zip(_units(result), *map(result.values, names), strict=True):
        found[unit] += values
    return found


def _spreads(result: KnownFrame) -> dict[Hashable, list[float]]:
    """The standard deviations that the differences and their SMDs imply."""
    spreads: dict[Hashable, list[float]] = defaultdict(list)
    for unit, difference, smd in zip(_units(result), result.values("difference"), result.values("smd"), strict=True):
        if sizes([difference]) and sizes([smd], 1e-6):
            spreads[unit].append(abs(difference / smd))
    return spreads


def _rows_of_years(result: KnownFrame) -> list[bool]:
    """Which rows are about a covariate that holds calendar years."""
    if result.has("estimate"):
        return [False] * result.height
    means, spreads = _by_unit(result, ("fitted_mean", "mean", "reference_mean")), _spreads(result)
    deviations = _by_unit(result, ("sd",))
    years = {unit for unit, values in means.items() if are_years(values, [*spreads[unit], *deviations[unit]])}
    return [unit in years for unit in _units(result)]


def _term_places(result: KnownFrame) -> list[int]:
    """For each row, the places that give its term's standard deviation three digits, or else its means."""
    means, spreads = _by_unit(result, _IN_UNITS), _spreads(result)
    places = {}
    for term, values in means.items():
        size = max(spreads[term] or sizes(values, NOISE), default=0.1)
        places[term] = USUAL_PLACES if 0.01 <= size < 1 + 1e-9 else decimals(size)
    return [places[unit] for unit in _units(result)]
