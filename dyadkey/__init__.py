"""Secret keys from correlated measurements. These names are the whole public API."""

from agent.pool.keys import Key
from agent.status import Status
from dyadkey.homes import fetch_key, read_status, take_key
from dyadkey.in_memory import Trial, run_scheme
from protocol.errors import DyadkeyError, InputError, KeyUnavailableError

__all__ = [
    "DyadkeyError",
    "InputError",
    "Key",
    "KeyUnavailableError",
    "Status",
    "Trial",
    "fetch_key",
    "read_status",
    "run_scheme",
    "take_key",
]
