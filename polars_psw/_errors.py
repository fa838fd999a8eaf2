"""Errors and warnings. A message gives the rule, what was found and the remedy."""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType, ModuleType


class PswError(ValueError):
    """The base of every error that polars-psw raises."""

    __module__ = "polars_psw"


class DataError(PswError):
    """The input or an argument cannot be used."""

    __module__ = "polars_psw"


class FitError(PswError):
    """The data give no usable fit."""

    __module__ = "polars_psw"


class PswWarning(UserWarning):
    """The result stands, but something about it should be known."""

    __module__ = "polars_psw"


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    ours, level = (str(Path(__file__).parent), contextlib.__file__), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PswWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote values for a message.

    >>> listing(["a", "b", 3], most=2)
    "'a', 'b' and 1 more"
    """
    shown = [repr(v) if isinstance(v, str) else str(v) for v in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def count(n: float, noun: str = "row") -> str:
    """A number with its noun.

    >>> count(1), count(1200, "level")
    ('1 row', '1,200 levels')
    """
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs the package {module}. Install it with: pip install "polars-psw[{extra}]"'
        ) from error
