"""What the pool records besides keys: running totals, and how far each recording is spent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

from dyadkey.service.pool.database import Database


@dataclass
class Totals:
    samples: int = 0  # spent, whether or not they gave a key
    rounds: int = 0
    failed_rounds: int = 0
    discussion_bits: int = 0  # in settled batches, and so are the rest
    credit: int = 0
    disclosed: int = 0
    allowance: int = 0
    safety: int = 0
    refilled: int = 0  # bits that went to the reserve
    reserve: int = 0  # commits that it can pay for
    commits: int = 0  # settled, accepted or not
    failed_commits: int = 0
    failing: bool = False  # the last commit failed
    last_commit: float | None = None  # when the last one was accepted, in Unix time
    rows_skipped: int = 0  # as damaged


def read_totals(database: Database) -> Totals:
    return Totals(**database.read("totals"))


@contextmanager
def updating_totals(database: Database) -> Iterator[Totals]:
    with database.transaction():
        totals = read_totals(database)
        yield totals
        database.write("totals", asdict(totals))


@dataclass
class Recording:
    head: str
    """A digest of its first samples, which never become key bits."""
    serial: int | None = None
    """Its number on both sides. None until its first samples are spent."""
    cursor: int = -(2**63)
    references: list[tuple[int, list[int]]] = field(default_factory=list, repr=False)
    """Short stretches and their offsets, never used for keys: they reveal a second read-out."""


def read_recordings(database: Database) -> list[Recording]:
    with database.transaction(write=False):
        rows = database.sql.execute("SELECT serial, head FROM recordings").fetchall()
        states = {serial: database.read(f"recording {serial}") for serial, _ in rows}
    return [Recording(head, n, states[n]["cursor"], states[n]["witnesses"]) for n, head in rows]


def write_recording(database: Database, recording: Recording) -> None:
    with database.transaction():
        row = [recording.serial, recording.head]
        database.sql.execute("INSERT OR IGNORE INTO recordings VALUES (?, ?)", row)
        state = {"cursor": recording.cursor, "witnesses": recording.references}
        database.write(f"recording {recording.serial}", state)
