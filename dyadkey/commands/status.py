"""`dyadkey status`"""

import json
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from agent.service_command import Home
from protocol.text import printable

if TYPE_CHECKING:
    from agent.status import Status

_LEDGER = {
    "credit": "credit from the samples",
    "disclosed": "disclosed in public",
    "allowance": "allowed for Eve",
    "safety": "safety margin",
    "reserve": "one-time keys",
    "carried": "carried over",
    "keys": "in keys",
}


def status(
    home: Home,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    watch: Annotated[bool, Option("--watch", help="Refresh every second.")] = False,
) -> None:
    """Show the pool, the ledger, and why no keys are coming if none are."""
    from agent.pool.keys import open_keys
    from agent.status import read_status

    clear = "\x1b[H\x1b[2J" if watch and sys.stdout.isatty() and not as_json else ""
    with open_keys(home) as keys, suppress(KeyboardInterrupt):
        while True:
            now = read_status(keys)
            print(json.dumps(asdict(now)) if as_json else clear + _describe(now), flush=True)
            if not watch:
                return
            time.sleep(1)


def _describe(now: "Status") -> str:
    age = now.seconds_since_commit
    rows = {
        "samples used": f"{now.samples_used:,}",
        "keys agreed": f"{now.keys_agreed:,} of {now.key_bits} bits, {now.key_rate:,g} a second",
        "  available": f"{now.keys_available:,}",
        "  held for peer": f"{now.keys_held_for_peer:,}",
        "  delivered": f"{now.keys_delivered:,}",
        "mismatches": f"{now.failed_rounds:,} of {now.rounds:,} rounds",
        "commits": f"{now.commits:,}, of which {now.failed_commits:,} failed"
        + ("" if age is None else f"; the last one {age:,.0f} s ago"),
        "reserve": f"enough for {now.reserve} commits",
        "ignored packets": ", ".join(f"{n:,} {why}" for why, n in now.rejected.items()) or "none",
    }
    lines = [f"{now.role.title()} of pair {now.pair}: {now.state}"]
    if now.reason:
        lines.append(f"No keys are coming: {now.reason}.")
    lines += ["", *(f"{name:<17}{value}" for name, value in rows.items()), "", "ledger, in bits"]
    for name, label in _LEDGER.items():
        sign = {"credit": " ", "keys": "="}.get(name, "-")
        lines.append(f"  {sign} {label:<24}{now.ledger[name]:>16,}")
    return "\n".join(map(printable, lines))
