"""The demo's child processes."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dyadkey.protocol.errors import DyadkeyError


@dataclass(frozen=True)
class Child:
    name: str
    process: "subprocess.Popen[bytes]"
    output: Path

    def running(self) -> bool:
        """Raises if it has failed."""
        if self.process.poll():
            last_line = self.output.read_text().strip().rpartition("\n")[2]
            raise DyadkeyError(f"{self.name} failed: {last_line} (see {self.output})")
        return self.process.returncode is None

    def line_after(self, prefix: str) -> str:
        while self.running():
            for line in self.output.read_text().splitlines(keepends=True):
                if line.startswith(prefix) and line.endswith("\n"):
                    return line.removeprefix(prefix).strip()
            time.sleep(0.02)
        raise DyadkeyError(f"{self.name} ended early (see {self.output})")


@contextmanager
def child(folder: Path, command: str, *arguments: str | Path) -> Iterator[Child]:
    """Runs a dyadkey command, and stops it on leaving. It ignores the user's DYADKEY_* settings."""
    output = folder / f"{command}.log"
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith("DYADKEY_")}
    with output.open("wb") as file:
        line = [sys.executable, "-P", "-m", "dyadkey", command, *map(str, arguments)]
        process = subprocess.Popen(
            line, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=environment
        )
    try:
        yield Child(command, process, output)
    finally:
        process.terminate()
        process.wait()
