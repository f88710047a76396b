"""This lays out `--help`: what a command does, its examples, and its flags under headings.

Typer's own layout shows Python's types beside the flags, and reflows examples so that they cannot
be pasted. Here a docstring is prose, then the line "Examples:", then lines kept as written.
"""

import shutil
import textwrap
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

from typer import Exit, Option
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

# Typer has used Click's classes in some releases and its own copies in others.
Context: TypeAlias = Any
Formatter: TypeAlias = Any
HelpEntry = tuple[str, str, str]
"""An entry is a heading, a term and its explanation. Without a term, it is a note."""

_TERM_WIDTH = 24


def flags_under(heading: str) -> Callable[..., Any]:
    """Return a `typer.Option` for flags that the help lists under this heading."""
    return partial(Option, rich_help_panel=heading)


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Context) -> list[str]:
        arguments = [_term(each) for each in self.params if isinstance(each, TyperArgument)]
        flags = [each for each in self.params if isinstance(each, TyperOption)]
        required = [_term(each) for each in flags if each.required]
        return [*arguments, *required, *(["[FLAGS]"] if len(flags) > len(required) else [])]

    def format_help(self, ctx: Context, formatter: Formatter) -> None:
        formatter.write(_page(self, ctx, _parameters(self)))


class Group(TyperGroup):
    def collect_usage_pieces(self, ctx: Context) -> list[str]:
        return ["COMMAND", "[ARGUMENTS]"]

    def parse_args(self, ctx: Context, args: list[str]) -> list[str]:
        if not args:  # Click would write this to standard error, past a pager.
            print(self.get_help(ctx))
            raise Exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Context, formatter: Formatter) -> None:
        commands = [
            (str(command.rich_help_panel), name, (command.help or "").partition("\n\n")[0])
            for name, command in self.commands.items()
            if isinstance(command, Command)
        ]
        asking = ("General", "-h, --help", "Show this page. After a command, show its flags.")
        formatter.write(_page(self, ctx, [*commands, *_parameters(self), asking]))


def _page(command: Command | Group, ctx: Context, entries: list[HelpEntry]) -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), 100) - 1
    prose, _, examples = (command.help or "").partition("\n\nExamples:\n")
    usage = " ".join(["Usage:", ctx.command_path, *command.collect_usage_pieces(ctx)])
    parts = [usage, *(_fill(paragraph, width) for paragraph in prose.split("\n\n"))]
    parts.append("Examples:\n" + textwrap.indent(textwrap.dedent(examples), "  "))
    column = 4 + min(_TERM_WIDTH, max(len(term) for _, term, _ in entries))
    sections: dict[str, list[str]] = {}
    for heading, term, text in entries:
        sections.setdefault(heading, []).append(_entry(term, text, column, width))
    parts += ["\n".join([f"{heading}:", *lines]) for heading, lines in sections.items()]
    return "\n\n".join(parts)


def _parameters(command: Command | Group) -> list[HelpEntry]:
    """Return the entries for arguments and flags. A hidden flag's help text stands as a note."""
    entries = []
    for each in command.params:
        if isinstance(each, TyperArgument):
            entries.append(("Arguments", _term(each), each.help or ""))
        elif isinstance(each, TyperOption) and each.help:
            term = "" if each.hidden else _term(each)
            entries.append((each.rich_help_panel or "Flags", term, " ".join(_sentences(each))))
    return entries


def _term(parameter: TyperArgument | TyperOption) -> str:
    """Return an argument or a flag as the help shows it, such as `-o, --out FILE`."""
    if isinstance(parameter, TyperArgument):
        return str(parameter.metavar)
    names = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {parameter.metavar}"


def _sentences(flag: TyperOption) -> Iterable[str]:
    yield flag.help or ""
    if isinstance(flag.show_default, str):
        yield f"The default is {flag.show_default}."
    elif flag.show_default and flag.default is not None and not flag.is_flag:
        yield f"The default is {flag.default}."


def _entry(term: str, text: str, column: int, width: int) -> str:
    """Lay out a term, with its explanation from this column on."""
    if not term:
        return _fill(text, width, "  ")
    lines = _fill(text, width, " " * column)
    head = f"  {term}  "
    return head + lines[len(head) :] if len(head) <= column else f"  {term}\n{lines}"


def _fill(text: str, width: int, indent: str = "") -> str:
    return textwrap.fill(
        " ".join(text.split()),
        width,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,  # Otherwise a flag could be cut in two.
        break_long_words=False,
    )
