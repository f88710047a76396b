"""What a home remembers of the samples that it has spent. It is small, and no key depends on it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dyadkey.protocol.health.repeats import Mark, Marks
from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH, Reference
from dyadkey.protocol.measurement import quantise
from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Array, Role
from dyadkey.samples.symbols import Symbols
from dyadkey.service.pool.database import Database

MOST_RECORDINGS = 64  # of older ones, only the start of the head is kept
MOST_REFERENCES = 96
_RETIRED_DIGITS = 10
_RECORD = "spent"


@dataclass
class Recording:
    head: str
    """A digest of its first values, which are reference samples."""
    serial: int | None = None
    """Its number in the discussion. None until its first samples are discussed."""
    cursor: int = 0
    """How many of its rows are spent."""
    references: list[Reference] = field(default_factory=list, repr=False)
    flags: dict[str, Any] | None = None
    """Those that it was read with. None for version 1, which did not store them."""
    bits: bool = False
    """Whether the plan let a binary file be read as bits."""
    width: int = 1
    alphabet: int | None = None
    """Rows with values outside it were dropped as damaged. None under a quantiser."""
    skipped: int = 0
    """How many damaged rows the reader has dropped from it."""
    wild_counted: int = 0
    """The row up to which those with a wild index are counted in the totals."""
    checkpoint: list[int] | None = None
    """Where a reader can resume, well before the cursor."""
    edges: list[float] | None = None
    """Version 1 took its head of symbols, made with these edges or with none."""
    old_cursor: int | None = None
    """Version 1's cursor, until it is turned into rows: an index, or a count of values."""

    def has_head(self, first: Array) -> bool:
        return self.head == (head_of(first) if self.edges is None else _old_head(first, self.edges))


def head_of(first: Array) -> str:
    exact = first[:REFERENCE_LENGTH].astype("<f8") + 0.0  # this makes -0.0 equal to 0
    return hashlib.sha256(exact.tobytes()).hexdigest()[:32]


@dataclass
class Spent:
    recordings: list[Recording] = field(default_factory=list)
    """The most recently used comes last."""
    retired: list[str] = field(default_factory=list)
    retired_edges: list[list[float]] = field(default_factory=list)
    last_serial: int = 0
    marks: Marks = field(default_factory=Marks)
    meeting: dict[str, int] = field(default_factory=dict)
    met_in: str = ""
    """The head of the recording that this side was in at the meeting."""
    header: str | None = None
    """The log's line of column names, which its successor may lack."""
    start: int = 0
    """Rows to pass over in the next recording that is opened."""
    obeyed: dict[str, Any] = field(default_factory=dict)
    """The settings that act only once, so that they may be left in a unit file."""

    def remember(self, recording: Recording) -> None:
        """Make it the most recent one, and keep to the budget."""
        self.recordings = [*(r for r in self.recordings if r is not recording), recording]
        self.last_serial = max(self.last_serial, recording.serial or 0)
        while len(self.recordings) > MOST_RECORDINGS:
            oldest = self.recordings.pop(0)
            self._retire([oldest.head], [] if oldest.edges is None else [oldest.edges])
        surplus = sum(len(each.references) for each in self.recordings) - MOST_REFERENCES
        for each in self.recordings:
            while surplus > 0 and len(each.references) > 1:
                each.references.pop()
                surplus -= 1

    def is_retired(self, first: Array) -> bool:
        heads = [head_of(first), *(_old_head(first, edges) for edges in self.retired_edges)]
        return any(head[:_RETIRED_DIGITS] in self.retired for head in heads)

    def take_over(self, old: "Spent") -> None:
        """Whatever the old home has spent is spent here too. Doing this again changes nothing."""
        self._retire(old.retired, old.retired_edges)
        own, self.recordings = self.recordings, []
        for recording in old.recordings:
            if twins := [mine for mine in own if mine.head == recording.head]:
                for twin in twins:
                    rows = -(-recording.cursor * recording.width // twin.width)
                    twin.cursor = max(twin.cursor, rows)
            elif recording.head[:_RETIRED_DIGITS] not in self.retired:
                if own:  # its number may be taken
                    recording.serial = None
                self.remember(recording)
        for recording in own:
            self.remember(recording)
        self.last_serial = max(self.last_serial, 0 if own else old.last_serial)
        self.header = self.header or old.header
        if not own:
            self.marks, self.meeting, self.met_in = old.marks, old.meeting, old.met_in

    def _retire(self, heads: Sequence[str], edges: Sequence[list[float]]) -> None:
        self.retired = sorted({*self.retired, *(head[:_RETIRED_DIGITS] for head in heads)})
        self.retired_edges += [each for each in edges if each not in self.retired_edges]


def read_spent(database: Database, plan: Draft, role: Role) -> Spent:
    """The plan is needed only for a home that version 1 wrote last."""
    with database.transaction(write=False):
        if not database.sql.execute("SELECT 1 FROM records WHERE name = ?", [_RECORD]).fetchone():
            return _of_version_1(database, plan, role)
        spent = Spent(**(stored := database.read(_RECORD)))
    spent.recordings = [Recording(**fields) for fields in stored["recordings"]]
    for recording in spent.recordings:
        recording.references = [Reference(*fields) for fields in recording.references]
    spent.marks = Marks(**stored["marks"])
    spent.marks.kept = [Mark(*fields) for fields in spent.marks.kept]
    return spent


def write_spent(database: Database, spent: Spent) -> None:
    parts = {"recordings": list(map(vars, spent.recordings)), "marks": vars(spent.marks)}
    with database.transaction():
        database.write(_RECORD, vars(spent) | parts)
        database.sql.execute("DELETE FROM recordings")
        database.sql.execute("DELETE FROM records WHERE name LIKE 'recording %'")


def upgrade_recordings(database: Database, plan: Draft) -> None:
    """Version 1's records make sense only under their plan, so do this before it is replaced."""
    with database.transaction():
        database.upgrade()
        write_spent(database, read_spent(database, plan, database.read("identity")["role"]))


def _of_version_1(database: Database, plan: Draft, role: Role) -> Spent:
    spent = Spent()
    edges = list(getattr(plan.quantiser, role)) if plan.quantiser else []
    rows = database.sql.execute("SELECT serial, head FROM recordings ORDER BY serial").fetchall()
    for serial, head in rows:
        state = database.read(f"recording {serial}")
        references = [Reference.of(np.array(symbols), at, 0) for at, symbols in state["witnesses"]]
        if edges:  # a symbol reaches k just where its value reaches the k-th edge
            levels = [-np.finfo(np.float64).max, *edges]
            references = [r._replace(threshold=levels[int(r.threshold)]) for r in references]
        recording = Recording(head, serial, 0, references, edges=edges, old_cursor=state["cursor"])
        recording.bits = Symbols.of(plan, role).fit_bits
        spent.remember(recording)
    return spent


def _old_head(first: Array, edges: list[float]) -> str:
    start = first[:REFERENCE_LENGTH]
    symbols = quantise(start, tuple(edges)) if edges else start.astype(np.int64)
    return hashlib.sha256(symbols.astype("<u4").tobytes()).hexdigest()
