"""The flags that say how to read samples, declared once for every command that takes them."""

import functools
import inspect
import shlex
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any, NamedTuple

from typer import Option

from dyadkey.samples.formats import FORMATS
from dyadkey.samples.options import Format, ReadOptions

Command = Callable[..., None]


class _Flag(NamedTuple):
    type: Any
    metavar: str | None
    help: str


_FLAGS = {
    "format": _Flag(
        Format,
        "FORMAT",
        f"One of {', '.join(FORMATS)}. Without it, the name and content decide.",
    ),
    "word": _Flag(
        str, "TYPE", "The number in bytes or hex: int8 to float64, with be for big-endian."
    ),
    "column": _Flag(
        str,
        "SPEC",
        "The samples: a name, a number, a range (5-60, 2-), a pattern (mag*), a list of those, "
        "all, a JSON path or a MAT variable.",
    ),
    "where": _Flag(list[str], "COL=VALUE", "Only these lines are rows. May be repeated."),
    "missing": _Flag(str, "VALUE", "Marks a lost reading. Both sides drop that row."),
    "iq": _Flag(bool, None, "Values come in pairs, and a pair's magnitude is the sample."),
    "transpose": _Flag(bool, None, "The file's columns are the rows."),
    "index": _Flag(str, "COL", "A counter or a time, by which the sides' rows are matched."),
    "match": _Flag(str, "COL", "A public value, such as a QKD basis, that must be equal."),
    "public": _Flag(list[str], "COL", "A value that Eve knows. May be repeated."),
}


@dataclass(frozen=True)
class SampleFlags:
    given: dict[str, Any]
    """By parameter name, such as `column` or `alice_column`."""

    def settings(self) -> dict[str, Any]:
        """Only the flags that were given, so that the others can come from the settings."""
        return self._of("")

    def options(self, side: str) -> ReadOptions:
        """A side's own flag overrides the common one, or adds to it if it may be repeated."""
        flags = self._of("")
        for name, value in self._of(f"{side}_").items():
            flags[name] = flags.get(name, ()) + value if isinstance(value, tuple) else value
        return ReadOptions(**flags)

    def _of(self, prefix: str) -> dict[str, Any]:
        values = {name: self.given.get(prefix + name) for name in _FLAGS}
        return {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in values.items()
            if value not in (None, False, [])
        }


def sample_flags(*sides: str) -> Callable[[Command], Command]:
    """Adds the flags to a command, which gets them in its parameter `reading: SampleFlags`."""
    added = [_parameter(name, side) for side in (None, *sides) for name in _FLAGS]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            given = {parameter.name: arguments.pop(parameter.name) for parameter in added}
            command(**arguments, reading=SampleFlags(given))

        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.name != "reading"]
        with_flags.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in own + added}
        return with_flags

    return decorate


def as_flags(options: ReadOptions) -> str:
    """What to type in a shell to read a file with these options."""
    words = []
    for name, value in asdict(options).items():
        if value is True:
            words.append(f"--{name}")
        elif value not in (None, False):
            for each in value if isinstance(value, tuple) else [value]:
                words += [f"--{name}", each]
    return shlex.join(words)


def _parameter(name: str, side: str | None) -> inspect.Parameter:
    flag = _FLAGS[name]
    option = Option(
        f"--{side}-{name}" if side else f"--{name}",
        metavar=flag.metavar,
        help=f"--{name} for this file." if side else flag.help,
        show_default=False,
        rich_help_panel=f"Reading {side.title()}'s file only" if side else "Reading samples",
    )
    return inspect.Parameter(
        f"{side}_{name}" if side else name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[flag.type | None, option],
    )
