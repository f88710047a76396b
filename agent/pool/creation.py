"""A new, empty pool."""

from dataclasses import asdict
from pathlib import Path

from agent.pool.database import Database
from agent.pool.identity import Identity
from agent.pool.keys import Counts
from agent.pool.totals import Totals
from protocol.accounting.ledger import COMMIT_BITS


def create_pool(home: Path, identity: Identity, reserve: bytes) -> None:
    database = Database.create(home)
    commits = 8 * len(reserve) // COMMIT_BITS
    with database.transaction():
        database.write("identity", asdict(identity))
        database.write("counts", asdict(Counts()))
        database.write("totals", asdict(Totals(reserve=commits)))
        database.write("account", {"reserve": commits})
        database.write("pending", None)
        database.write("ack", None)
        database.write_secret("reserve", reserve)
        database.write_secret("pending bits", b"")
        database.write_secret("surplus", b"\x01")
        database.write_secret("health", b"")
    database.close()
