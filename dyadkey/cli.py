"""The `dyadkey` command."""

from typing import Annotated

import typer

from agent.console import run_command
from alice import service as alice
from bob import service as bob
from dyadkey.commands.assess import assess
from dyadkey.commands.audit import audit
from dyadkey.commands.broker import broker
from dyadkey.commands.demo import demo
from dyadkey.commands.pair import pair
from dyadkey.commands.record import record
from dyadkey.commands.simulate import simulate
from dyadkey.commands.status import status
from dyadkey.commands.take import take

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


app.command()(demo)
app.command()(simulate)
app.command()(assess)
app.command()(pair)
app.command("alice")(alice.command)
app.command("bob")(bob.command)
app.command()(status)
app.command()(take)
app.command()(broker)
app.command()(record)
app.command()(audit)


def main() -> None:
    run_command(app)
