"""Propensity score weighting for Polars."""

from polars_psw._errors import DataError, FitError, PswError, PswWarning

__all__ = ["DataError", "FitError", "PswError", "PswWarning"]
