"""`dyadkey broker`, `record` and `audit`"""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from dyadkey.protocol.errors import InputError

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
    from dyadkey.eavesdropper.broker.connection import Settings, read_passwords, server_tls
    from dyadkey.eavesdropper.broker.server import serve
    from dyadkey.eavesdropper.log import open_log
    from dyadkey.eavesdropper.recorder import announce, run_until_signal
    from dyadkey.service.console import start_logging
    from dyadkey.service.network import parse_address

    settings = Settings(
        *parse_address(listen, "--listen"),
        tls=server_tls(cert_file, key_file, ca_file),
        passwords=read_passwords(passwords) if passwords else None,
        max_packet=max_packet,
    )
    start_logging("broker")
    with open_log(log_file, "broker", rotate_bytes, announce) as writer:
        run_until_signal(serve(settings, writer, announce))


def record(
    broker: Annotated[
        list[str],
        Option(
            metavar="URL",
            envvar="DYADKEY_BROKER",
            help="mqtt, mqtts, ws or wss://HOST:PORT. Repeat it to record on several.",
        ),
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
    client_id: Annotated[
        str | None, Option(metavar="ID", help="The MQTT client ID.", show_default="random")
    ] = None,
    rotate_bytes: RotateBytes = 2**30,
) -> None:
    """Write the audit log as a subscriber on another broker."""
    from dyadkey.eavesdropper import recorder
    from dyadkey.eavesdropper.log import open_log
    from dyadkey.eavesdropper.recorder import announce, run_until_signal
    from dyadkey.service.console import start_logging
    from dyadkey.service.network import BrokerAccess, check_access, check_urls, split_urls

    check_urls(urls := split_urls(" ".join(broker)))
    recorder.check_filter(topic)
    login = username, _password(password_file), client_id
    brokers = [BrokerAccess(url, ca_file, cert_file, key_file, *login) for url in urls]
    for access in brokers:
        check_access(access)
    start_logging("recorder")
    with open_log(log_file, f"recorder of {topic}", rotate_bytes, announce) as writer:
        run_until_signal(recorder.record(brokers, topic, writer, announce))


def _password(path: Path | None) -> str | None:
    if path is None:
        return os.environ.get("DYADKEY_PASSWORD")
    try:
        return path.read_text("utf-8-sig").rstrip("\n")
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text") from None


def audit(
    log: Annotated[Path, Argument(help="From `broker` or `record`. Rotated files are read too.")],
    keys: Annotated[
        Path | None, Option(metavar="FILE", help="The output of `take`: test these keys too.")
    ] = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write a page with plots.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as JSON.")] = False,
    head: Annotated[
        str | None, Option(metavar="HASH", help="A head that the writer printed.")
    ] = None,
    pair: Annotated[str | None, Option(metavar="NAME", help="Audit only this pair.")] = None,
) -> None:
    """Check a log of all that Eve could have seen. Exits 0 only on a pass."""
    from dyadkey.eavesdropper.audit import audit_log
    from dyadkey.eavesdropper.report.html import write_page
    from dyadkey.eavesdropper.report.terminal import print_report

    if html and html.exists() and any(p and p.exists() and html.samefile(p) for p in (log, keys)):
        raise InputError(f"{html}: --html would overwrite an input of the audit")
    report = audit_log(log, keys, head, pair)
    if as_json:
        print(report.model_dump_json(indent=2))
    else:
        print_report(report)
    if html:
        write_page(report, html)
    raise Exit(0 if report.passed else 1)


COMMANDS = (broker, record, audit)
