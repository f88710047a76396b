"""`dyadkey record`"""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from dyadkey.commands.broker import KeyFile, LogFile, RotateBytes
from protocol.errors import InputError


def record(
    broker: Annotated[
        str, Option(metavar="URL", envvar="DYADKEY_BROKER", help="mqtt://HOST or mqtts://HOST")
    ],
    log_file: LogFile,
    topic: Annotated[str, Option(metavar="FILTER", help="What to subscribe to.")] = "#",
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="The CA that signed the broker's certificate.")
    ] = None,
    cert_file: Annotated[Path | None, Option(metavar="FILE", help="A client certificate.")] = None,
    key_file: KeyFile = None,
    username: Annotated[str | None, Option(metavar="NAME", envvar="DYADKEY_USERNAME")] = None,
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="Holds the password. Or set DYADKEY_PASSWORD.")
    ] = None,
    rotate_bytes: RotateBytes = 2**30,
) -> None:
    """Write the audit log as a subscriber on another broker."""
    from agent.console import start_logging
    from agent.mqtt import BrokerAccess, parse_url
    from eavesdropper import recorder
    from eavesdropper.log.writer import open_log
    from eavesdropper.running import announce, run_until_signal

    parse_url(broker)
    recorder.check_filter(topic)
    access = BrokerAccess(broker, ca_file, cert_file, key_file, username, _password(password_file))
    start_logging("recorder")
    with open_log(log_file, f"recorder of {topic}", rotate_bytes, announce) as writer:
        run_until_signal(recorder.record(access, topic, writer, announce))


def _password(path: Path | None) -> str | None:
    if path is None:
        return os.environ.get("DYADKEY_PASSWORD")
    try:
        return path.read_text("utf-8-sig").rstrip("\n")
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text") from None
