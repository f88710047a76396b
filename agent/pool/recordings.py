"""The recordings that this home has drawn on, and how far each is spent."""

from dataclasses import dataclass, field

from agent.pool.database import Database


@dataclass
class Recording:
    head: str
    """A digest of its first samples, which never become key bits."""
    serial: int | None = None
    """Its number on both sides. None until its first samples are spent."""
    cursor: int = -(2**63)
    witnesses: list[tuple[int, list[int]]] = field(default_factory=list, repr=False)
    """Short stretches and their offsets, never used for keys: they reveal a second read-out."""


def read_recordings(database: Database) -> list[Recording]:
    with database.transaction(write=False):
        rows = database.sql.execute("SELECT serial, head FROM recordings").fetchall()
        return [Recording(head, n, **database.read(f"recording {n}")) for n, head in rows]


def write_recording(database: Database, recording: Recording) -> None:
    with database.transaction():
        row = [recording.serial, recording.head]
        database.sql.execute("INSERT OR IGNORE INTO recordings VALUES (?, ?)", row)
        state = {"cursor": recording.cursor, "witnesses": recording.witnesses}
        database.write(f"recording {recording.serial}", state)
