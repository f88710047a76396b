"""What keeps a side from agreeing, in words that may go to `status`, /health and the peer."""

import traceback
from pathlib import Path
from typing import NamedTuple

from dyadkey.protocol.errors import DyadkeyError, InputError, printable
from dyadkey.protocol.types import Role

SOURCE_FAILED = "source has failed"
SOURCE_MISSING = "source is missing"
DISK_FULL = "disk is full"
AGREEMENT_FAILED = "agreement has failed"
_STATES = {
    SOURCE_FAILED: "source failed",
    SOURCE_MISSING: "source missing",
    DISK_FULL: "disk full",
    AGREEMENT_FAILED: "agreement failed",
}
_MAX_TEXT = 500  # of a message's field


class TermsError(InputError):
    """A mistake in the plan or the flags. Its words quote no sample or path."""

    @property
    def public(self) -> str:
        return str(self)


class Trouble(NamedTuple):
    state: str
    reason: str

    @classmethod
    def of(cls, side: Role, text: str) -> "Trouble":
        """From an offer's `trouble`."""
        return cls(_STATES.get(text.partition(":")[0], "source failed"), f"{side.title()}'s {text}")


def trouble_text(kind: str, cause: str) -> str:
    return printable(f"{kind}: {cause}")[:_MAX_TEXT]


def public_cause(error: Exception, home: Path) -> str:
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
    """For this host's log, which may also name files and the place in the code."""
    if isinstance(error, DyadkeyError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{public_cause(error, home)} at {places}"
