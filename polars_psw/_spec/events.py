"""A column of event codes, read as each row's status: censored, the cause that is of interest, or a competing one."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._spec.columns import BINARY_WORDS, Column, is_text
from polars_psw._spec.roles import Roles

CENSORED, CAUSE, COMPETING = 0, 1, 2


@dataclass(frozen=True, kw_only=True)
class Events:
    """A survival call's checked `event`, `cause` and `censored` arguments, with the column of each row's status."""

    codes: Column  # as they were given
    status: Column
    cause: Any  # None if there is to be one kind of event only
    censored: Any  # None if no row is

    @classmethod
    def of(cls, roles: Roles, event: object, cause: object, censored: object) -> "Events":
        """Check the arguments, and make the column of statuses.

        With no `cause`, the event is 1 or Yes. If censoring then has another code than 0, any other value is the event.
        """
        catalogue = roles.catalogue
        given = catalogue.one(event, "event")
        if not is_text(given.dtype):
            catalogue.number(given, "event")
        roles.refuse_covariate(given, "event")
        codes = catalogue.labels(given, "event")
        is_censored, of_cause = _is(codes, "censored", censored), _is(codes, "cause", cause)
        if cause is not None and of_cause.meta.eq(is_censored):
            clash = (Option("cause", cause), " is also the value of ", Option("censored"))
            raise DataError(*clash, ". Give the code of an event, or say which marks censoring.", code="bad_argument")
        if cause is None:
            of_cause = _is(codes, "cause", 1) if censored == 0 else pl.lit(True)
        status = (
            pl.when(is_censored)
            .then(CENSORED)
            .when(codes.expr.is_not_null(), of_cause)
            .then(CAUSE)
            .when(codes.expr.is_not_null())
            .then(COMPETING)
        )
        return cls(codes=codes, status=catalogue.recoded(given, status.cast(pl.UInt8)), cause=cause, censored=censored)


def _is(codes: Column, name: str, value: Any) -> pl.Expr:
    """An expression for whether each row has an option's value. In text, 0 and 1 also match No/Yes and false/true."""
    if value is None:
        return pl.lit(False)
    is_number = isinstance(value, numbers.Real | np.bool_)
    if not is_text(codes.given.dtype) and is_number:
        return codes.expr.cast(pl.Float64).eq(float(value))
    if not is_text(codes.given.dtype) or not (is_number or isinstance(value, str)):
        finding = f" must be one value of {codes.label!r}, which is {codes.given.dtype}; got {value!r}."
        raise DataError(Option(name), finding, code="bad_argument")
    text = codes.expr.cast(pl.String)
    word = f"{value:.15g}" if is_number else str(value)
    for side in zip(*BINARY_WORDS, strict=True):
        if word.lower() in side:
            return text.str.to_lowercase().is_in(side)
    return text == word
