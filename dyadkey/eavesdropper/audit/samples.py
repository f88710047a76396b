"""No sample may be discussed twice. Ranges need no plan, so they are checked in broken logs too."""

import hashlib
import zlib

from dyadkey.eavesdropper.audit.conversation import Evidence
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.offers import Screened

_RANGE_TABLES = """
CREATE TABLE ranges (
    pair, sender, recording, start, stop, PRIMARY KEY (pair, sender, recording, start)
) WITHOUT ROWID;
CREATE TABLE imprints (digest PRIMARY KEY, place) WITHOUT ROWID;
"""
_IMPRINT = 4096  # bytes of a W1
_LEAST_COMPRESSED = 256  # bytes that they must fill when compressed, to rule out a coincidence


class SampleCheck:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._sql = evidence.index.sql
        self._sql.executescript(_RANGE_TABLES)
        self.ranges = 0

    def check_ranges(self, pair: str, session: int, sender: Role) -> None:
        evidence = self._evidence
        due, continued, answered = 0, False, False
        for slot in evidence.index.slots(session, sender):
            if slot.seq != due:
                continued, answered = True, False  # anything may have been in the hole
            if slot.type == "screened":
                answered = False
                screened, _ = evidence.read(slot)
                if isinstance(screened, Screened) and not (continued and slot.seq == due):
                    self._spend(pair, sender, screened, evidence.where(pair, slot.place))
            elif slot.type in ("W1", "W2") and not continued:
                if answered:
                    where = evidence.where(pair, slot.place)
                    problem = f"{where}: a second {slot.type}: the samples are discussed twice"
                    evidence.findings.fail("samples", problem)
                answered = True
            due, continued = slot.seq + 1, slot.more

    def check_imprint(self, imprint: bytes, where: str) -> None:
        """Fail if this was seen before. It follows from the samples, whatever their numbers."""
        imprint = imprint[:_IMPRINT]
        if len(zlib.compress(imprint, 1)) < _LEAST_COMPRESSED:
            return
        digest = hashlib.sha256(imprint).digest()
        seen = self._sql.execute("SELECT place FROM imprints WHERE digest = ?", [digest]).fetchone()
        if seen:
            problem = f"{where}: W1 repeats that of {seen[0]}: the samples are discussed twice"
            self._evidence.findings.fail("samples", problem)
        else:
            self._sql.execute("INSERT INTO imprints VALUES (?, ?)", [digest, where])

    def _spend(self, pair: str, sender: Role, screened: Screened, where: str) -> None:
        # Version 1 gave a range of indices where there were any, and else a range of values.
        key = pair, sender, -screened.recording if screened.own_rows else screened.recording
        start, stop = screened.start * screened.width, screened.stop * screened.width
        if not -(2**63) <= start <= stop < 2**63:
            self._evidence.findings.fail("samples", f"{where}: the range of samples is impossible")
            return
        self.ranges += sender == "alice"
        # The stored ranges are disjoint, so only the last that starts before `stop` can overlap.
        before = self._sql.execute(
            "SELECT start, stop FROM ranges WHERE (pair, sender, recording) = (?, ?, ?) "
            "AND start < ? ORDER BY start DESC LIMIT 1",
            [*key, stop],
        ).fetchone()
        if before and before[1] > start:
            self._evidence.findings.fail(
                "samples",
                f"{where}: {sender.title()}'s samples {max(start, before[0]):,} to "
                f"{min(stop, before[1]) - 1:,} of recording {screened.recording} "
                "are discussed twice",
            )
        elif start < stop:
            self._sql.execute("INSERT INTO ranges VALUES (?, ?, ?, ?, ?)", [*key, start, stop])


def check_same_samples(alice: Screened, bob: Screened, plan: Plan) -> None:
    fields = {"blocks", "aside", "probe", "own_rows"}
    if not alice.own_rows:
        fields |= {"start", "stop"}
    if alice.model_dump(include=fields) != bob.model_dump(include=fields):
        raise PeerError("the sides name different samples")
    for side in (alice, bob):
        in_range = (side.stop - side.start) * side.width - side.aside
        if side.blocks * plan.block > min(in_range, plan.batch):
            raise PeerError("a stretch has more samples than its range or the plan allows")
