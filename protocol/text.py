"""Untrusted text, made safe to show."""


def printable(text: str, limit: int = 500) -> str:
    """Escape control characters, so that a terminal shows them and does not obey them."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + ("..." if len(text) > limit else "")
