"""The `dyadkey` command: flags and printing only. Each command imports its machinery late."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from dyadkey.cli import assess, eavesdropper, homes, pair, simulation
from dyadkey.cli.service import service_command
from dyadkey.service.console import run_command

app = typer.Typer(
    help="Secret keys from correlated measurements, agreed over an untrusted MQTT broker.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dyadkey {version('dyadkey')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Only declares the options that come before a command."""


_COMMANDS: tuple[Callable[..., None], ...] = (
    *simulation.COMMANDS,
    *assess.COMMANDS,
    pair.pair,
    service_command("alice"),
    service_command("bob"),
    *homes.COMMANDS,
    *eavesdropper.COMMANDS,
)
for command in _COMMANDS:
    app.command()(command)


def main() -> None:
    run_command(app)


def run_alone(role: str) -> None:
    """`python -m alice ARGUMENTS` is `dyadkey alice ARGUMENTS`, and likewise for Bob."""
    run_command(lambda: app([role, *sys.argv[1:]], prog_name="dyadkey"))
