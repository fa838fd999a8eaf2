"""The command as a process: exit codes, signals, and the last line of a run that fails."""

import functools
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import polars as pl
import typer

from polars_psw._base.errors import PswError, message_of
from polars_psw._base.startup import Interrupts, die_of, wants_json
from polars_psw._base.write import NO_SPACE
from polars_psw._cli.commands import app
from polars_psw._cli.gate import GateError
from polars_psw._cli.messages import in_flags
from polars_psw._cli.stderr import Reporter, reporting

FAILED, USAGE, GATE = 1, 2, 3
INTERRUPTED, PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


class _Terminated(BaseException):
    """SIGTERM or SIGHUP, as an exception, so that a draft is removed on the way out. It holds the signal's number."""


def main() -> NoReturn:
    """Run the process's own command line, and exit."""

    endings = [signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        endings.append(signal.SIGHUP)

    def terminate(number: int, _: object) -> None:
        if not Interrupts.are_caught:
            die_of(number)
        for ending in endings:
            signal.signal(ending, signal.SIG_IGN)  # a second one must not cut the clearing up short
        raise _Terminated(number)

    for ending in endings:
        signal.signal(ending, terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    if code == INTERRUPTED or code - 128 in endings:
        die_of(code - 128)
    if code:
        os._exit(code)  # Polars' threads may still be at work, and an orderly exit would wait for them
    sys.exit(0)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and give its exit code."""
    words = list(arguments) or ["--help"]
    stderr = Reporter(as_json=wants_json(words))
    with reporting(stderr):
        try:
            _invoke(words)
        except typer.Exit as stop:
            return stop.exit_code
        except BrokenPipeError:
            return PIPE_CLOSED
        except KeyboardInterrupt:
            stderr.tell("error", "Interrupted.", code="interrupted")
            return INTERRUPTED
        except _Terminated as ended:
            with suppress(OSError):  # after a hang-up, the terminal has gone
                stderr.tell("error", "Terminated.", code="terminated")
            return 128 + int(ended.args[0])
        except (Exception, pl.exceptions.PanicException) as error:
            # Typer's usage errors come from Click or from its own copy of Click, depending on the version.
            if explain := getattr(error, "format_message", None):
                where = getattr(getattr(error, "ctx", None), "command_path", "psw")
                stderr.tell("error", f"{explain().rstrip('.')}. See '{where} --help'.".replace("?.", "?"), code="usage")
                return USAGE
            coded = _coded(error)
            stderr.tell("error", in_flags(message_of(coded)), code=coded.code)
            return GATE if isinstance(error, GateError) else FAILED
    return 0


def _invoke(words: list[str]) -> None:
    try:
        Interrupts.are_caught = True
        command = _command()
        with command.make_context("psw", words) as context:
            command.invoke(context)
    finally:
        Interrupts.are_caught = False


@functools.cache
def _command() -> Any:
    return typer.main.get_command(app)


def _coded(error: BaseException) -> PswError:
    """Any exception as a `PswError` with a code."""
    if isinstance(error, PswError):
        return error
    if isinstance(error, MemoryError):
        return PswError("Out of memory. Lower --memory-limit, or use fewer terms.", code="out_of_memory")
    first = str(error).strip().partition("\n")[0]  # Polars goes on to print its query plan
    if isinstance(error, ImportError):
        return PswError(first, code="missing_package")
    if isinstance(error, OSError) and error.errno in NO_SPACE:
        return PswError(f"Cannot write: {error.strerror}. Free some space, or write elsewhere.", code="disk_full")
    if isinstance(error, OSError):
        return PswError(first, code="system")
    if isinstance(error, pl.exceptions.PolarsError):
        return PswError(f"Polars: {first}", code="query_failed")
    return PswError(f"{type(error).__name__}: {first}", code="other")
