"""`dyadkey take`"""

import json
import sys
from contextlib import suppress
from typing import Annotated

from typer import Option

from agent.service_command import Home
from protocol.errors import DyadkeyError, InputError

_MAX_INPUT = 2**28


def take(
    home: Home,
    count: Annotated[int | None, Option(min=1, help="How many new keys.", show_default="1")] = None,
    everything: Annotated[bool, Option("--all", help="All that this side can hand out.")] = False,
    ids: Annotated[
        list[str] | None,
        Option("--id", help="A key that the other side took. Repeatable; - reads one a line."),
    ] = None,
) -> None:
    """Print keys as JSON, and erase them from the pool."""
    from agent.pool.keys import key_container, open_keys

    if (count is not None) + everything + bool(ids) > 1:
        raise InputError("--count, --all and --id exclude each other")
    wanted = [each for given in ids or [] for each in (_read_ids() if given == "-" else [given])]
    if sys.stdout is None:
        raise InputError("standard output is closed, so no key was taken")
    with open_keys(home) as store:
        keys = store.fetch(wanted) if ids else store.take(None if everything else count or 1)
        if everything and not keys:
            print(f"note: {store.why_too_few(1, 0)}", file=sys.stderr)
    try:
        print(json.dumps(key_container(keys)), flush=True)
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # or Python would try again at exit
        raise DyadkeyError(
            f"standard output: {error.strerror}. The keys ({len(keys):,}) are already erased "
            "here, so those that did not arrive are lost"
        ) from None


def _read_ids() -> list[str]:
    from agent.pool.ids import parse_id

    data = sys.stdin.buffer.read(_MAX_INPUT + 1)
    if len(data) > _MAX_INPUT:
        raise InputError("standard input: more than 256 MB of key IDs")
    lines = data.decode(json.detect_encoding(data), "replace").splitlines()
    ids = []
    for number, line in enumerate(lines, 1):
        if text := line.strip().strip('"'):
            try:
                ids.append(str(parse_id(text)))
            except InputError:
                # The line is not shown, as it may be a key that was piped in by mistake.
                raise InputError(f"standard input, line {number}: not a key ID (a UUID)") from None
    return ids
