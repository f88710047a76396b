"""These helpers name, write and protect a home's files, apart from its settings and its pool."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from dyadkey.protocol.errors import InputError
from dyadkey.service.console import log

PLAN = "plan.toml"
LINK_KEY = "link.key"
API = "api"  # a folder of certificates


def write_secret(path: Path, text: str) -> None:
    """Create a file that only its owner can read. Fail if the file exists."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(text.encode())


def sync(*paths: Path) -> None:
    """Make these files' contents, and these folders' entries, survive a power cut."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_link_key(home: Path) -> bytes:
    path = home / LINK_KEY
    try:
        key = bytes.fromhex(path.read_text("utf-8-sig"))
    except ValueError:
        key = b""
    if len(key) != 32:
        raise InputError(f"{path}: damaged, as it does not hold 64 hex digits")
    return key


def make_private(*paths: Path, vouched: bool) -> None:
    """Take away other users' access to these paths, with a warning for each that had any.

    Copying a home to its host often loosens the modes. Raise InputError if a mode cannot be
    changed, unless the user has `vouched` that no one else can read the home.
    """
    for path in paths:
        if not (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            continue
        with suppress(OSError):
            path.chmod(mode & 0o700)
        if not path.stat().st_mode & 0o077:  # Some file systems ignore a change of mode.
            log.warning(f"{path} was open to other users, and now is not")
        elif not vouched:
            raise InputError(
                f"{path} is open to other users, and its mode cannot be changed. Move the home, "
                "or give --vouch private-home if nobody else can read it"
            )
