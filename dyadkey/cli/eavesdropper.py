"""These are the commands `broker`, `record` and `audit`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from dyadkey.cli.help import flags_under
from dyadkey.protocol.errors import InputError

_log = flags_under("Log")
_network = flags_under("Network")
_access = flags_under("TLS and logins")
_checks = flags_under("What to check")
_output = flags_under("Output")

LogFileFlag = Annotated[
    Path, _log("--log", metavar="FILE", help="Write the log to this file, or continue it.")
]
RotateBytesFlag = Annotated[
    int,
    _log(
        min=4096,
        metavar="BYTES",
        help="Start a new file when the log reaches this size.",
        show_default=f"{2**30} (1 GiB)",
    ),
]
KeyFileFlag = Annotated[
    Path | None, _access(metavar="FILE", help="The private key of that certificate.")
]


def broker(
    log_file: LogFileFlag,
    listen: Annotated[
        str,
        _network(
            metavar="HOST:PORT",
            help="Listen there. A port alone means loopback, and port 0 picks a free one.",
        ),
    ] = "127.0.0.1:1883",
    cert_file: Annotated[
        Path | None, _access(metavar="FILE", help="Use TLS, with this server certificate.")
    ] = None,
    key_file: KeyFileFlag = None,
    ca_file: Annotated[
        Path | None,
        _access(metavar="FILE", help="Admit only clients with a certificate from this CA."),
    ] = None,
    passwords: Annotated[
        Path | None,
        _access(metavar="FILE", help="Admit only the users in this file of NAME:PASSWORD lines."),
    ] = None,
    max_packet: Annotated[
        int,
        _network(
            min=1024,
            max=2**22,
            metavar="BYTES",
            help="Disconnect a client that sends a larger packet. The limit can be up to 4 MiB.",
            show_default=f"{2**21} (2 MiB)",
        ),
    ] = 2**21,
    rotate_bytes: RotateBytesFlag = 2**30,
) -> None:
    """Run an MQTT broker that logs every message.

    It writes each message to the log before it forwards it, so the log holds all that an
    eavesdropper could have seen. `dyadkey audit` checks that log.

    Examples:
      dyadkey broker --log eve.jsonl
    """
    from dyadkey.eavesdropper.broker.connection import BrokerSettings, read_passwords, server_tls
    from dyadkey.eavesdropper.broker.server import serve
    from dyadkey.eavesdropper.log import open_log
    from dyadkey.eavesdropper.recorder import announce, run_until_signal
    from dyadkey.service.console import start_logging
    from dyadkey.service.network import parse_address

    settings = BrokerSettings(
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
        _network(
            metavar="URL",
            envvar="DYADKEY_BROKER",
            help="The broker's URL, which starts with mqtt://, mqtts://, ws:// or wss://. Repeat "
            "the flag to record several brokers. You can set DYADKEY_BROKER instead.",
        ),
    ],
    log_file: LogFileFlag,
    topic: Annotated[
        str,
        _network(metavar="FILTER", help="Subscribe to these topics.", show_default="#, for all"),
    ] = "#",
    ca_file: Annotated[
        Path | None, _access(metavar="FILE", help="The CA that signed the broker's certificate.")
    ] = None,
    cert_file: Annotated[
        Path | None, _access(metavar="FILE", help="Log in with this client certificate.")
    ] = None,
    key_file: KeyFileFlag = None,
    username: Annotated[
        str | None,
        _access(
            metavar="NAME",
            envvar="DYADKEY_USERNAME",
            help="Log in as this user. You can set DYADKEY_USERNAME instead.",
        ),
    ] = None,
    password_file: Annotated[
        Path | None,
        _access(
            metavar="FILE",
            help="Read the password from this file. You can set DYADKEY_PASSWORD instead.",
        ),
    ] = None,
    client_id: Annotated[
        str | None, _network(metavar="ID", help="Use this MQTT client ID instead of a random one.")
    ] = None,
    rotate_bytes: RotateBytesFlag = 2**30,
) -> None:
    """Log the messages that pass through another broker.

    It subscribes to a broker such as Mosquitto, and writes the log that `dyadkey audit` checks.
    Start it before the services, so that it sees them exchange their plan.

    Examples:
      dyadkey record --broker mqtt://127.0.0.1:1883 --log recorded.jsonl
    """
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
    log: Annotated[
        Path,
        Argument(
            metavar="LOG", help="The log of `broker` or `record`. Its rotated files are read too."
        ),
    ],
    keys: Annotated[
        Path | None,
        _checks(
            metavar="FILE",
            help="Also test the keys in this output of `take`. Never use those keys afterwards.",
        ),
    ] = None,
    html: Annotated[Path | None, _output(metavar="FILE", help="Write a report with plots.")] = None,
    as_json: Annotated[bool, _output("--json", help="Print the report as JSON.")] = False,
    head: Annotated[
        str | None,
        _checks(
            metavar="HASH",
            help="Check that the log reaches this hash, which its writer printed. Otherwise a "
            "cut-off end goes unnoticed.",
        ),
    ] = None,
    pair: Annotated[
        str | None, _checks(metavar="NAME", help="Audit only this pair, of several in the log.")
    ] = None,
) -> None:
    """Check a log of everything that an eavesdropper could see.

    It checks that the sides followed the protocol and released no more key than their messages
    justify. It needs no home and no secret. The exit code is 0 only if the audit passes.

    Examples:
      dyadkey audit eve.jsonl --html audit.html
    """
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
