"""Ctrl-C while the `psw` command is not yet running, or has finished.

The command's script imports the package, and so Polars and SciPy, before any code of the command can catch an
exception. So the package imports this module first, and this module imports nothing that takes time.
"""

import os
import signal
import sys

_INTERRUPTED = {
    False: b"psw: error: Interrupted.\n",
    True: b'{"level": "error", "code": "interrupted", "message": "Interrupted."}\n',
}


class Interrupts:
    """The command's handler of SIGINT. Polars wraps whichever it finds on import, so one must serve to the end."""

    are_caught = False  # the command is running, and will clear up after a KeyboardInterrupt

    @classmethod
    def handle(cls, *_: object) -> None:
        """Handle SIGINT: raise `KeyboardInterrupt` while the command runs, and otherwise exit at once.

        Outside the command, an import might swallow an exception, or report it as its own failure.
        """
        if cls.are_caught:
            raise KeyboardInterrupt
        try:
            os.write(2, _INTERRUPTED[wants_json(sys.argv[1:])])
        finally:
            die_of(signal.SIGINT)


def wants_json(arguments: list[str]) -> bool:
    """Whether a command line has `--log-format json`. That must be known even of one that cannot be parsed."""
    words = [
        part for word in arguments for part in (word.split("=", 1) if word.startswith("--log-format=") else [word])
    ]
    formats = [words[i + 1] for i, word in enumerate(words[:-1]) if word == "--log-format"]
    return formats[-1:] == ["json"]


def die_of(number: int) -> None:
    """End the process as this signal would, since a shell stops its loop only if the command died of the signal."""
    if os.name == "posix":
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


def _is_the_command() -> bool:
    if not getattr(sys, "argv", None):
        return False
    if sys.argv[0] == "-m":  # as it is while Python looks for the module that it is to run
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "polars_psw"
    return os.path.basename(sys.argv[0]) in ("psw", "psw.exe")


# A program that imports the library keeps its own handling of signals. So does a job that was told to ignore Ctrl-C.
if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    try:  # noqa: SIM105
        signal.signal(signal.SIGINT, Interrupts.handle)
    except ValueError:  # only the main thread may
        pass
