"""The pool records running totals besides its keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

from dyadkey.service.pool.database import Database


@dataclass
class Totals:
    """These totals cover the life of a home. Rounds and discussion count in all settled batches,
    and the ledger's four terms only in accepted ones."""

    samples: int = 0  # samples that were spent, whether or not they gave a key
    passed_over: int = 0  # rows that were spent in aligning, such as those of landmarks
    rounds: int = 0
    failed_rounds: int = 0
    discussion_bits: int = 0
    credit: int = 0
    disclosed: int = 0
    allowance: int = 0
    safety: int = 0
    refilled: int = 0  # bits that went to the reserve
    reserve: int = 0  # commits that the reserve can pay for
    commits: int = 0  # commits that were settled, whether accepted or not
    failed_commits: int = 0
    failing: bool = False  # whether the last commit failed
    last_commit: float | None = None  # the Unix time of the last accepted commit
    rows_skipped: int = 0  # damaged rows that were dropped


def read_totals(database: Database) -> Totals:
    return Totals(**database.read("totals"))


@contextmanager
def updating_totals(database: Database) -> Iterator[Totals]:
    """Yield the totals within a transaction, and store what the caller changes in them."""
    with database.transaction():
        totals = read_totals(database)
        yield totals
        database.write("totals", asdict(totals))
