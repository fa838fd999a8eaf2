"""What a run says on stderr, a line at a time, and `--strict`. Every command gets these through `flattened`."""

import contextlib
import json
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from polars_psw._base.errors import PswError, PswWarning, message_of
from polars_psw._base.messages import count
from polars_psw._base.write import checked_by
from polars_psw._cli.messages import in_flags
from polars_psw._present.labels import printable


@dataclass
class Reporter:
    """Writes one run's messages to stderr, as text or JSON, and remembers them."""

    as_json: bool = False
    strict: bool = False
    said: dict[tuple[str, str], str] = field(default_factory=dict)  # the code, by level and message

    def tell(self, level: str, message: str, *, code: str) -> None:
        """Write one line, unless it has been written already. The level is "error", "warning" or "info"."""
        if (level, message) in self.said:
            return
        self.said[level, message] = code
        if self.as_json:
            line = json.dumps({"level": level, "code": code, "message": message})
        else:
            line = f"psw: {level}: {printable(message)}"
        if sys.stderr is not None:
            with contextlib.suppress(OSError):
                print(line + "\n", end="", file=sys.stderr, flush=True)  # one write, which no thread can split

    def refuse_warnings(self) -> None:
        """Under `--strict`, raise if there has been a warning. It is called before anything is written."""
        codes = [code for (level, _), code in self.said.items() if level == "warning"]
        if self.strict and codes:
            raise PswError(
                f"Nothing is written, since --strict allows no warning, and the run gave {count(len(codes), 'warning')}"
                f" ({', '.join(dict.fromkeys(codes))}). Remove the cause, or leave --strict out.",
                code="strict",
            )

    def _show(self, message: Warning | str, *_: object, **__: object) -> None:
        if isinstance(message, PswWarning):
            self.tell("warning", in_flags(message_of(message)), code=message.code)
        else:
            self.tell("warning", str(message), code="other")


_reporters = [Reporter()]  # not a context variable, which Polars' threads would not see


def reporter() -> Reporter:
    """The reporter of the current run."""
    return _reporters[-1]


@contextlib.contextmanager
def reporting(run: Reporter) -> Iterator[None]:
    """Send the block's warnings to this reporter, and let `--strict` stop any draft from replacing its file."""
    _reporters.append(run)
    try:
        with warnings.catch_warnings(), checked_by(run.refuse_warnings):
            warnings.simplefilter("always", PswWarning)
            warnings.showwarning = run._show
            yield
    finally:
        _reporters.pop()
