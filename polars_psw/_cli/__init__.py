"""The `psw` command."""

from polars_psw._cli.process import main, run

__all__ = ["main", "run"]
