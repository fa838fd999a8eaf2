"""Propensity score weighting for Polars. Importing it adds `psw` to DataFrame, LazyFrame and Expr."""

from polars_psw import _expressions, _namespace, datasets, theory  # noqa: F401
from polars_psw._data.partitions import Partitions
from polars_psw._data.terms import factor, interact, poly, spline
from polars_psw._design import Design
from polars_psw._errors import DataError, FitError, PswError, PswWarning
from polars_psw._estimands import Estimand, clipped, focal, trimmed
from polars_psw._io.scan import scan
from polars_psw._model.model import PropensityModel
from polars_psw._options import Bootstrap, Learner, Outcome, Survey
from polars_psw._tudor import match, tudor

__all__ = [
    "Bootstrap", "DataError", "Design", "Estimand", "FitError", "Learner", "Outcome", "Partitions", "PropensityModel",
    "PswError", "PswWarning", "Survey", "clipped", "datasets", "factor", "focal", "interact", "match", "poly", "scan",
    "spline", "theory", "trimmed", "tudor",
]  # fmt: skip
