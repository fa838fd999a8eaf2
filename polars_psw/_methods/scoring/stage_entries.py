"""One regression as the model file holds it, which is the same in every format."""

from typing import Any, get_args

from polars_psw._data.encoding.fitted_terms import FittedTerm, TermPart
from polars_psw._methods.scoring.expressions.one_fit import LINKS
from polars_psw._methods.scoring.recipe import Input, Stage
from polars_psw._numeric.adjustment import METHODS, Adjustment
from polars_psw._spec.terms import Kind

Json = dict[str, Any]


def stage_entry(stage: Stage, places: dict[str, int]) -> Json:
    """One regression as JSON for the model file. `places` gives each input's position in the file, by its key."""
    return {
        "family": stage.family,
        "effects": [[_part_entry(part, places[part.key]) for part in term.parts] for term in stage.terms],
        "adjustment": None if stage.adjustment is None else _adjustment_entry(stage.adjustment),
        "coefficients": stage.coefficients,
    }


def _adjustment_entry(adjustment: Adjustment) -> Json:
    entry: Json = {"method": adjustment.method, "points": adjustment.points}
    if adjustment.floor:
        entry["floor"] = adjustment.floor
    return entry


def _part_entry(part: TermPart, place: int) -> Json:
    entry: Json = {"input": place, "kind": part.kind}
    match part.kind:
        case "power":
            entry["power"] = part.power
        case "spline":
            entry["knots"] = part.knots
        case "levels":
            entry["levels"] = part.levels
    if part.fill is not None:
        entry["fill"] = part.fill
    return entry


def known(value: Any, options: Any, what: str) -> Any:
    """The value, if it is one of the options."""
    if value not in options:
        raise ValueError(f"{value!r} is no known {what}")
    return value


def read_stage(entry: Json, inputs: dict[str, Input], groups: int) -> Stage:
    """One regression, from its JSON in the model file. The keys of the `inputs` are their positions."""
    terms = [FittedTerm(tuple(_part(part, inputs) for part in parts)) for parts in entry["effects"]]
    width = 1 + sum(term.width for term in terms)
    adjustment = None
    if saved := entry["adjustment"]:
        adjustment = Adjustment(
            method=known(saved["method"], METHODS, "recalibration"),
            points=tuple(tuple(map(float, row)) for row in saved["points"]),
            floor=float(saved.get("floor", 0.0)),
        )
        width += len(adjustment.names())
    coefficients = [list(map(float, row)) for row in entry["coefficients"]]
    if len(coefficients) != groups - 1 or any(len(row) != width for row in coefficients):
        raise ValueError("its coefficients do not match its terms")
    family = known(entry["family"], LINKS, "family")
    return Stage(family=family, terms=terms, adjustment=adjustment, coefficients=coefficients)


def _part(entry: Json, inputs: dict[str, Input]) -> TermPart:
    key = str(entry["input"])
    return TermPart(
        key=key,
        label=inputs[key].label,
        kind=known(entry["kind"], get_args(Kind), "kind of term"),
        power=int(entry.get("power", 1)),
        knots=tuple(map(float, entry.get("knots", ()))),
        levels=tuple(entry.get("levels", ())),
        fill=float(entry["fill"]) if "fill" in entry else None,
    )
