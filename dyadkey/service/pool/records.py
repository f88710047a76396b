"""The running totals that the pool records besides its keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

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
