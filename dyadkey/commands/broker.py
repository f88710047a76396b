"""`dyadkey broker`"""

from pathlib import Path
from typing import Annotated

from typer import Option

LogFile = Annotated[Path, Option("--log", metavar="FILE", help="The log to write or continue.")]
RotateBytes = Annotated[
    int, Option(min=4096, metavar="N", help="Start a new file when the log reaches this size.")
]
KeyFile = Annotated[Path | None, Option(metavar="FILE", help="The key of that certificate.")]


def broker(
    log_file: LogFile,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="A bare port means loopback. Port 0 picks one.")
    ] = "127.0.0.1:1883",
    cert_file: Annotated[
        Path | None, Option(metavar="FILE", help="Speak TLS, with this certificate.")
    ] = None,
    key_file: KeyFile = None,
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="Demand client certificates from this CA.")
    ] = None,
    passwords: Annotated[
        Path | None, Option(metavar="FILE", help="Admit only these NAME:PASSWORD lines.")
    ] = None,
    max_packet: Annotated[
        int, Option(min=1024, max=2**22, metavar="BYTES", help="Drop clients that send more.")
    ] = 2**21,
    rotate_bytes: RotateBytes = 2**30,
) -> None:
    """Run an MQTT broker that logs every message before it forwards it."""
    from agent.console import start_logging
    from agent.listening import parse_address
    from eavesdropper.broker.server import serve
    from eavesdropper.broker.settings import Settings, read_passwords, server_tls
    from eavesdropper.log.writer import open_log
    from eavesdropper.running import announce, run_until_signal

    settings = Settings(
        *parse_address(listen, "--listen"),
        tls=server_tls(cert_file, key_file, ca_file),
        passwords=read_passwords(passwords) if passwords else None,
        max_packet=max_packet,
    )
    start_logging("broker")
    with open_log(log_file, "broker", rotate_bytes, announce) as writer:
        run_until_signal(serve(settings, writer, announce))
