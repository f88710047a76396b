"""The command line of a service, shared by `dyadkey alice` and `python -m alice`, and Bob's."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from dyadkey.protocol.errors import InputError

if TYPE_CHECKING:
    from dyadkey.service.agreement.party import Party

Home = Annotated[Path, Argument(help="A folder that `dyadkey pair` made.", show_default=False)]
Format = Annotated[
    Literal["bits", "bytes", "hex", "npy", "text"] | None,
    Option(help="How the samples are stored. Without it, the name and content decide."),
]
Index = Annotated[str | None, Option(metavar="NAME", help="The column that numbers the rows.")]


def service_command(party: Callable[[], "Party"]) -> Callable[..., None]:
    """The party is loaded only when the command runs."""

    def command(
        home: Home,
        samples: Annotated[Path | None, Option(help="A file, or - for standard input.")] = None,
        follow: Annotated[bool, Option("--follow", help="Read on as the file grows.")] = False,
        once: Annotated[bool, Option("--once", help="Exit when the samples are used up.")] = False,
        format: Format = None,
        column: Annotated[str | None, Option(help="The column that holds the samples.")] = None,
        index: Index = None,
        broker: Annotated[str | None, Option(help="mqtt://HOST:PORT or mqtts://HOST:PORT.")] = None,
        api: Annotated[str | None, Option(help="HOST:PORT for the ETSI key API.")] = None,
        metrics: Annotated[str | None, Option(help="HOST:PORT for /metrics and /health.")] = None,
        max_keys: Annotated[int | None, Option(help="Pause at this many stored keys.")] = None,
    ) -> None:
        if follow and once:
            raise InputError("--follow and --once exclude each other")
        from dyadkey.service.daemon import run_service

        flags = {"samples": samples, "format": format, "column": column, "index": index}
        flags |= {"broker": broker, "api": api, "metrics": metrics}
        run_service(party(), home, follow, once, {**flags, "max_keys": max_keys})

    return command
