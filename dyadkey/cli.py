"""The `dyadkey` command."""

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
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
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
