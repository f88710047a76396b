"""The files of a rotated log: FILE.000001, FILE.000002 and so on, and last FILE itself."""

import re
from pathlib import Path


def rotated_files(path: Path) -> list[Path]:
    """Oldest first."""
    pattern = re.compile(re.escape(path.name) + r"\.[0-9]{6,}")
    return sorted((p for p in path.parent.iterdir() if pattern.fullmatch(p.name)), key=_number)


def next_rotated_file(path: Path) -> Path:
    number = max(map(_number, rotated_files(path)), default=0) + 1
    return path.with_name(f"{path.name}.{number:06}")


def _number(path: Path) -> int:
    return int(path.suffix[1:])
