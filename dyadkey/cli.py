"""The `dyadkey` command."""

import typer

from agent.console import run_command
from dyadkey.commands.broker import broker
from dyadkey.commands.record import record

app = typer.Typer(
    help="Secret keys from correlated measurements, agreed over an untrusted MQTT broker.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.command()(broker)
app.command()(record)


def main() -> None:
    run_command(app)
