"""What would break only on another system, or only in an installed copy."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [
    path.relative_to(ROOT)
    for folder in ("dyadkey", "protocol", "alice", "bob")
    for path in (ROOT / folder).rglob("*.py")
]


def test_no_statement_needs_more_than_sqlite_3_34():
    newer = r"RETURNING|ON CONFLICT DO UPDATE|DROP COLUMN|\) STRICT|(RIGHT|FULL) JOIN|MATERIALIZED"
    assert SOURCES
    assert not [path for path in SOURCES if re.search(newer, (ROOT / path).read_text("utf-8"))]
