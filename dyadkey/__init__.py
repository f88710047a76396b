"""Secret keys from correlated measurements. These names are the whole public API."""

from pathlib import Path as _Path

# In a checkout, protocol/, alice/ and bob/ lie beside this package. Installed, they are inside it.
if not (_Path(__file__).parent / "protocol").is_dir():
    __path__.append(str(_Path(__file__).parents[1]))

from dyadkey.api import Trial, fetch_key, read_status, run_scheme, take_key
from dyadkey.protocol.errors import DyadkeyError, InputError, KeyUnavailableError
from dyadkey.service.pool.keys import Key
from dyadkey.service.status import Status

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
