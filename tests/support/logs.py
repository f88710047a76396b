"""Two growing logs of `seq,bit`, and the faults that befall real ones."""

from pathlib import Path

import numpy as np

from dyadkey.protocol.types import PEER

INDEXED = {"column": "bit", "index": "seq", "format": "text"}
HEADER = "seq,bit\n"
LOG_FAULTS = (
    "garbled line",
    "torn line",
    "lost rows",
    "counter restarts",
    "counter jumps",
    "rotation",
    "rotation without header",
    "truncation",
)
_GARBAGE = ("2O1~0,\x7f", "\0" * 40, "17", "99999999999,1", ",", "1,1,1,1")


class Logs:
    def __init__(self, folder, seed=0, error_rate=0.0, modulus=2**62):
        self.paths = {role: Path(folder) / f"{role}.csv" for role in PEER}
        self.count = 0  # the sender's counter
        self.modulus = modulus
        self._generator, self._error_rate = np.random.default_rng(seed), error_rate
        for path in self.paths.values():
            path.write_text(HEADER)

    @property
    def files(self):
        return tuple(self.paths.values())

    def lines(self, count):
        x = self._generator.integers(0, 2, count)
        y = x ^ (self._generator.random(count) < self._error_rate)
        index = ((self.count + np.arange(count)) % self.modulus).tolist()
        self.count += count
        return {
            role: [f"{at},{bit}" for at, bit in zip(index, bits.tolist(), strict=True)]
            for role, bits in zip(PEER, (x, y), strict=True)
        }

    def write(self, lines):
        for role, own in lines.items():
            with self.paths[role].open("a") as log:
                log.write("\n".join(own) + "\n")

    def grow(self, count):
        self.write(self.lines(count))

    def suffer(self, fault, lines, chance):
        """Call this between making lines and writing them."""
        role = chance.choice(list(PEER))
        own, path = lines[role], self.paths[role]
        at = chance.randrange(len(own) - 1)
        match fault:
            case "garbled line":
                own[at] = chance.choice(_GARBAGE)
            case "torn line":
                own[at] += own.pop(at + 1)
            case "lost rows":
                del own[at : at + 100]
            case "counter restarts":
                self.count = 0
            case "counter jumps":
                self.count += chance.randrange(10**5)
            case "rotation" | "rotation without header":
                path.replace(f"{path}.1")
                path.write_text(HEADER * (fault == "rotation"))
            case "truncation":
                path.write_text("")
            case _:
                raise ValueError(fault)
