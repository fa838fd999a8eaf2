"""What the tables of effects have in common: their columns, their scales and pairs, and how a result becomes rows."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._inference.inference import Inference
from polars_psw._inference.methods import VarianceMethod
from polars_psw._methods.effects.means import SCALES
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._run.estimation import Estimates
from polars_psw._run.table import TableRows

COLUMNS = (
    "outcome estimand group reference mean reference_mean estimate std_error conf_low conf_high p_value df n "
    "n_excluded scale se_method"
)


def scales_of(scale: object, options: Collection[str] = tuple(SCALES)) -> list[str]:
    """One or more scales, each once, in the order given."""
    scales = [check.choice("scale", one, options) for one in ([None] if scale is None else check.several(scale))]
    if not scales:
        raise DataError(Option("scale"), ' is empty. Give one or more, such as "difference".', code="bad_argument")
    return list(dict.fromkeys(scales))


def pairs_of(compare: object, groups: int) -> Ints:
    """The codes of each comparison's reference and group (2 × comparisons)."""
    pairs = np.array(list(combinations(range(groups), 2))).T
    return pairs if check.choice("compare", compare, ("reference", "all")) == "all" else pairs[:, : groups - 1]


def effect_rows(method: VarianceMethod, scale: str, pairs: Ints, estimates: Estimates, place: int) -> TableRows:
    """A table row for each pair of groups, from the estimator at `place`. If it has no result, the numbers are null."""
    found = estimates.inference(place)
    rows: TableRows = {"group": pairs[1], "reference": pairs[0], "scale": scale, "n_excluded": estimates.n_excluded}
    rows |= result_rows(method, estimates, found, scale)
    if found is not None and (means := found.details.get("means")) is not None:
        rows |= {"mean": means[pairs[1]], "reference_mean": means[pairs[0]]}
    return rows


def result_rows(
    method: VarianceMethod, estimates: Estimates, found: Inference | None, scale: str = "difference"
) -> TableRows:
    """The columns that any table of estimates has."""
    rows: TableRows = {"n": estimates.n, "se_method": method.label}
    if found is None:
        return rows
    if found.corrected is not None:
        rows["se_method"] = ["corrected" if taken else found.method for taken in found.corrected]
    elif method.correction != "always":
        rows["se_method"] = found.method
    rows |= {"p_value": found.p_value, "df": found.df}
    return rows | on_scale(scale, found.values, found.error, found.limits)


def on_scale(scale: str, values: Floats, error: Floats, limits: tuple[Floats, Floats]) -> dict[str, Floats]:
    """The estimate, its error and its limits as a table gives them, from those on the scale of the interval."""
    low, high = limits
    if scale == "difference":
        return {"estimate": values, "std_error": error, "conf_low": low, "conf_high": high}
    ratio = np.exp(values)
    return {"estimate": ratio, "std_error": ratio * error, "conf_low": np.exp(low), "conf_high": np.exp(high)}
