"""Errors, by who is at fault. Each message names the cause and, where there is one, the fix."""


class DyadkeyError(Exception):
    """A failure that is shown to the user as one message, without a traceback."""

    exit_code = 1


class InputError(DyadkeyError):
    """A bad file, flag or argument."""

    exit_code = 2


class PeerError(DyadkeyError):
    """The other side broke the protocol."""


class SourceError(DyadkeyError):
    """The samples do not support a key."""


class PoolError(DyadkeyError):
    """The pool cannot be read, written or trusted."""


class KeyUnavailableError(DyadkeyError):
    """The pool does not hold the keys that were asked for. None was handed out."""


class KeyNotReadyError(KeyUnavailableError):
    """The ID belongs to this pair, but its commit has not reached this side yet."""


# Untrusted text, made safe to show.


def printable(text: str, limit: int = 500) -> str:
    """Escape control characters, so that a terminal shows them and does not obey them."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + ("..." if len(text) > limit else "")
