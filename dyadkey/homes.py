"""A home's pool, for programs. Safe from any thread, with or without the service running."""

from os import PathLike
from pathlib import Path

from agent import status
from agent.pool.keys import Key, open_keys


def take_key(home: str | PathLike[str]) -> Key:
    """Hand out a new key, and erase it here. Raises KeyUnavailableError if there is none."""
    with open_keys(Path(home)) as keys:
        return keys.take(1)[0]


def fetch_key(home: str | PathLike[str], key_id: str) -> Key:
    """The key that the other side took under this ID, once. Else raises KeyUnavailableError."""
    with open_keys(Path(home)) as keys:
        return keys.fetch([key_id])[0]


def read_status(home: str | PathLike[str]) -> status.Status:
    """What `dyadkey status` shows."""
    with open_keys(Path(home)) as keys:
        return status.read_status(keys)
