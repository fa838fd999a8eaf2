"""Flags in groups. A group is a dataclass, declared once and shared by every command that takes it."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Annotated, Any

import typer

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._cli.messages import flag
from polars_psw._cli.stderr import reporter

Text = str | None
Texts = list[str] | None
SWITCH = " "  # the metavar of a flag that takes no value, for which Typer would show "<bool>"


def panel(title: str) -> Callable[..., Any]:
    """A factory of Typer options that `--help` shows under one title. Their defaults are the library's."""

    def option(metavar: str, help: str, *names: str, **settings: Any) -> Any:
        return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=title, show_default=False, **settings)

    return option


running = panel("Running")
ShowProgress = Annotated[bool | None, running(SWITCH, "A bar for long work. Default: on a terminal.")]


@dataclass(frozen=True)
class RunFlags:
    """The flags that every command takes, for runs that nobody watches."""

    strict: Annotated[bool, running(SWITCH, "Let any warning fail the run, with nothing written.", "--strict")] = False
    log_format: Annotated[Text, running("NAME", "text (default), or json: an object on each line of stderr.")] = None

    def apply(self, values: dict[str, Any]) -> None:
        """Set the run up, and turn off any progress bar in the other flags' `values` that would spoil the log."""
        reporter().strict = self.strict
        if self.log_format is not None and check.choice("log_format", self.log_format, ("text", "json")) == "json":
            refuse("with --log-format json, which shows no bar. Leave one out", progress=values.get("progress") or None)
            if "progress" in values:
                values["progress"] = False


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer, with each group replaced by its fields as flags, and then the `RunFlags`."""

    def call(**values: Any) -> None:
        RunFlags(**_arguments(RunFlags, values)).apply(values)
        command(**_arguments(command, values))

    flat = [*_flags(command), *_flags(RunFlags)]
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    call.__name__, call.__doc__ = command.__name__, command.__doc__
    return call


def _flags(maker: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    """The parameters of a command or of a group, with those of any group among them in its place."""
    for own in inspect.signature(maker).parameters.values():
        yield from _flags(own.annotation) if _is_group(own) else [own.replace(kind=own.KEYWORD_ONLY)]


def _arguments(maker: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a command or of a group, built from the flat `values` of the flags."""
    return {
        name: own.annotation(**_arguments(own.annotation, values)) if _is_group(own) else values[name]
        for name, own in inspect.signature(maker).parameters.items()
    }


def _is_group(parameter: inspect.Parameter) -> bool:
    return is_dataclass(parameter.annotation)


def given(**values: Any) -> dict[str, Any]:
    """The values of those flags that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def refuse(reason: str, **values: Any) -> None:
    """Raise if any of these flags is set, since it would have no effect."""
    if names := [flag(name) for name in given(**values)]:
        verb = "has" if len(names) == 1 else "have"
        raise DataError(f"{' and '.join(names)} {verb} no effect {reason}.", code="bad_argument")
