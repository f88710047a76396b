"""What keeps a side from agreeing, in words that may go to `status`, /health and the peer."""

import traceback
from pathlib import Path
from typing import NamedTuple

from dyadkey.protocol.errors import DyadkeyError, InputError, printable
from dyadkey.protocol.types import Role
from dyadkey.service.status import ServiceState

_TROUBLES = {
    ServiceState.SOURCE_FAILED: "source has failed",
    ServiceState.SOURCE_MISSING: "source is missing",
    ServiceState.DISK_FULL: "disk is full",
    ServiceState.AGREEMENT_FAILED: "agreement has failed",
    ServiceState.RETIRED: "home is retired",
}
_MAX_TEXT = 500  # of a message's field


class TermsError(InputError):
    """A mistake in the plan or the flags. Its words quote no sample or path."""

    @property
    def public(self) -> str:
        return str(self)


class UncheckedError(InputError):
    """A check for secrecy cannot run at the moment. Its `public` wording names no path or host."""

    def __init__(self, message: str, public: str) -> None:
        super().__init__(message)
        self.public = public


class Trouble(NamedTuple):
    """Why one side has no samples to offer. The cause quotes no sample or path."""

    state: ServiceState
    cause: str

    def reason(self, side: Role) -> str:
        return f"{side.title()}'s {_TROUBLES[self.state]}: {printable(self.cause)}"


def public_cause(error: Exception, home: Path) -> str:
    """Return the cause of an error in words that may leave this host."""
    return printable(_public_words(error, home))[:_MAX_TEXT]


def _public_words(error: Exception, home: Path) -> str:
    """An error in the input, or one that nobody foresaw, may quote a sample or a path. Those of
    the input that have other words keep them in `public`."""
    if isinstance(error, InputError):
        return str(getattr(error, "public", "bad input"))
    if isinstance(error, DyadkeyError):
        text = str(error)
        for start, words in ((f"{home}/", ""), (f"{home} ", "its home ")):
            if text.startswith(start):
                return words + text.removeprefix(start)
        return text
    if isinstance(error, OSError) and error.strerror:
        return f"an error of the system ({error.strerror})"
    return f"an internal error ({type(error).__name__})"


def logged_cause(error: Exception, home: Path) -> str:
    """Return the cause for this host's log, which may name files and the place in the code."""
    if isinstance(error, DyadkeyError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{public_cause(error, home)} at {places}"
