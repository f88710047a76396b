"""Errors are sorted by who is at fault. Each message names the cause and, if there is one, the
fix."""


class DyadkeyError(Exception):
    """This failure is shown to the user as one message, without a traceback."""

    exit_code = 1


class InputError(DyadkeyError):
    """A file, flag or argument is bad."""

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


def printable(text: str, limit: int = 500) -> str:
    """Return untrusted text cut to `limit`, with control characters escaped for a terminal."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + ("..." if len(text) > limit else "")
