"""What a running service is doing. It lives beside the pool, since it need not be durable."""

import fcntl
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from protocol.errors import DyadkeyError

_FILE = "activity.json"
_LOCK = "service.lock"
_FORMAT = 1


@dataclass
class Activity:
    state: str = "starting"
    reason: str = ""  # why no keys are coming, if none are
    key_rate: float = 0.0  # keys a second, of late
    mismatch_rate: float = 0.0  # the share of the last stretch's rounds that failed
    rejected: dict[str, int] = field(default_factory=dict)

    def save(self, home: Path) -> None:
        text, draft = json.dumps({"version": _FORMAT, **asdict(self)}), home / f"{_FILE}.new"
        try:
            draft.write_text(text)
            draft.replace(home / _FILE)
        except OSError:
            # On a full disk, the old file's block is the only room left for saying so.
            with suppress(OSError), (home / _FILE).open("r+") as file:
                file.write(text)
                file.truncate()

    @classmethod
    def load(cls, home: Path) -> "Activity":
        activity = cls()
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
            fields = json.loads((home / _FILE).read_text())
            if fields.pop("version") == _FORMAT:
                activity = cls(**fields)
        if _service_runs(home):
            return activity
        last = activity.reason if activity.state == "stopped" else ""
        reason = "the service is not running" + (f" ({last})" if last else "")
        return cls("stopped", reason, 0.0, activity.mismatch_rate, activity.rejected)


@contextmanager
def sole_service(home: Path) -> Iterator[None]:
    """Hold the home's lock. The system releases it however the process ends."""
    with (home / _LOCK).open("a") as lock:
        for _ in range(10):  # `status` holds it for a moment
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
        else:
            raise DyadkeyError(f"{home}: another service is already running on this home")
        yield


def _service_runs(home: Path) -> bool:
    try:
        with (home / _LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
