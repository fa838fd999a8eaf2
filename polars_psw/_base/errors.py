"""Errors and warnings. A message gives the rule, what was found and the remedy.

Each has a `code`, which names its kind. docs/errors.md lists the codes, and a released one never changes.
"""

import contextlib
import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType

from polars_psw._base.messages import Message, Part


class _Coded(Exception):
    """The base class of errors and warnings, which holds a message in parts and a code."""

    def __init__(self, *parts: Part, code: str = "other") -> None:
        self._message = Message(*parts)
        self.code = code
        super().__init__(str(self._message))


class PswError(_Coded, ValueError):
    """The base of every error that polars-psw raises. It is a `ValueError`.

    Attributes
    ----------
    code : str
        A short name for the kind of error, which never changes. The manual lists them all.

    Examples
    --------
    >>> try:
    ...     psw.Design(people, "smoker", ["age", "height"])
    ... except psw.PswError as error:
    ...     print(error.code)
    unknown_column
    """

    __module__ = "polars_psw"


class DataError(PswError):
    """The error for data or an argument that cannot be used. Its `code` names the kind.

    Examples
    --------
    >>> try:
    ...     psw.Design(people, "smoker", ["age", "sex"], trim=0.7)
    ... except psw.DataError as error:
    ...     print(error)
    trim must be a number above 0 and below 0.5; got 0.7.
    """

    __module__ = "polars_psw"


class FitError(PswError):
    """The error for data that give no usable fit, as when the groups do not overlap. Its `code` names the kind.

    Examples
    --------
    >>> try:
    ...     psw.Design(people, pl.col("age") >= 65, ["age", "sex"]).fit()
    ... except psw.FitError as error:
    ...     print(error.code)
    no_overlap
    """

    __module__ = "polars_psw"


class PswWarning(_Coded, UserWarning):
    """The warning that a result stands, but that something about it should be known. It is a `UserWarning`.

    Attributes
    ----------
    code : str
        A short name for the kind of warning, which never changes. The manual lists them all.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=psw.PswWarning) as caught:
    ...     table = psw.Design(people, "smoker", ["age", "sex"], trim=0.35).summary()
    >>> [warning.message.code for warning in caught]
    ['heavy_trim']
    """

    __module__ = "polars_psw"


def message_of(problem: PswError | PswWarning) -> Message:
    """The `Message` of an error or a warning, to quote in another or to spell for the command line."""
    return problem._message


def warn(*parts: Part, code: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    ours = (str(Path(__file__).parents[1]), contextlib.__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(PswWarning(*parts, code=code), stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs the package {module}. Install it with: pip install "polars-psw[{extra}]"'
        ) from error
