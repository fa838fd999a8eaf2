"""Propensity score weighting for Polars. Importing it adds `psw` to DataFrame, LazyFrame and Expr."""

from polars_psw._base import startup as _startup  # noqa: F401  # before any slow import

# isort: split
from importlib import metadata as _metadata

from polars_psw import (
    datasets,
    theory,
)
from polars_psw._api import expressions as _expressions  # noqa: F401
from polars_psw._api import namespace as _namespace  # noqa: F401
from polars_psw._api.design import Design
from polars_psw._api.tudor import match, tudor
from polars_psw._base.errors import DataError, FitError, PswError, PswWarning
from polars_psw._data.sources.partitions import Partitions
from polars_psw._io.scan import scan
from polars_psw._methods.scoring.model import PropensityModel
from polars_psw._spec.estimands import Estimand, clipped, focal, population, trimmed
from polars_psw._spec.options import Bootstrap, Learner, Outcome, Survey
from polars_psw._spec.terms import factor, interact, poly, spline

__version__ = _metadata.version("polars-psw")
__all__ = [
    "Bootstrap", "DataError", "Design", "Estimand", "FitError", "Learner", "Outcome", "Partitions", "PropensityModel",
    "PswError", "PswWarning", "Survey", "clipped", "datasets", "factor", "focal", "interact", "match", "poly",
    "population", "scan", "spline", "theory", "trimmed", "tudor",
]  # fmt: skip
