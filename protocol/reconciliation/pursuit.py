"""Bob's work on one frame: which rate to ask for, and decoding what comes back."""

from math import ceil, sqrt

import numpy as np

from protocol.reconciliation.code import FULL_RATE, Code
from protocol.reconciliation.decoder import decode
from protocol.reconciliation.forecast import needed_rate
from protocol.reconciliation.model import Model
from protocol.reconciliation.progress import RAW, Action, Move, Progress
from protocol.reconciliation.sweep import NAT
from protocol.types import Array, Bits, Samples

_HIGHEST = 0.96  # above this rate a code saves too little over the plane itself


class Pursuit:
    def __init__(self, progress: Progress, model: Model, y: Samples) -> None:
        self.progress = progress
        self.symbols = np.zeros(progress.frame.length, np.uint8)  # the planes decoded so far
        self._model = model
        self._y = y
        self.finished = False
        self._spent = 0

    def start_plane(self) -> Move:
        frame, plane = self.progress.frame, self.progress.plane + 1
        if plane == self.progress.planes:
            self.finished = True
            return Move(Action.NEXT)
        self._ratios = self._model.ratios(self._model.rows(frame, self._y), self.symbols, plane)
        self._sizes = np.bincount(np.abs(self._ratios))
        self._syndrome: Bits | None = None
        self._failures = 0
        self._first_rate = self._rate = needed_rate(_entropy(self._sizes), frame.length)
        if self._rate > _HIGHEST:
            return self._raw(Action.NEXT)
        return Move(Action.NEXT, max(1, round(self._rate * FULL_RATE)))

    def hear(self, answer: Bits) -> Move:
        self._spent += len(answer)
        code = self.progress.code
        bits: Bits | None = answer
        if code:
            added = answer.reshape(-1, code.lift)
            self._syndrome = added if self._syndrome is None else code.refine(self._syndrome, added)
            bits = decode(code, self._syndrome, self._tempered())
            if bits is None:
                return self._more(code)
        self.symbols |= bits << self.progress.plane
        return self.start_plane()

    def _more(self, code: Code) -> Move:
        """The first step is about the spread between frames, and each later one is larger."""
        if self._rate >= _HIGHEST:
            return self._raw(Action.MORE)
        now = self.progress.rows * code.lift / code.length
        variance = self._first_rate * (1 - self._first_rate)
        step = max(1.6 * sqrt(variance / code.length), 0.012 * variance)
        step *= 2 * 3**self._failures if self.progress.frame.wave == 0 else 2**self._failures
        self._failures += 1
        self._rate = min(now + min(step, max(now, 0.03)), _HIGHEST)
        rate = ceil(self._rate * FULL_RATE)
        while code.rows_at(rate) <= self.progress.rows:
            rate += 1
        return Move(Action.MORE, rate) if rate <= FULL_RATE else self._raw(Action.MORE)

    def _raw(self, action: Action) -> Move:
        """The plane itself, unless the frame would then have cost all that it holds."""
        length = self.progress.frame.length
        hopeless = self._spent + length >= length * self.progress.planes
        return Move(Action.DROP) if hopeless else Move(action, RAW)

    def _tempered(self) -> Array:
        """A plane that needs far more than the model promised is noisier than the model says."""
        scale, length = 1.0, len(self._ratios)
        while (
            scale > 0.05 and 1.12 * needed_rate(_entropy(self._sizes, scale), length) < self._rate
        ):
            scale *= 0.95
        return self._ratios if scale == 1 else (self._ratios * np.float32(scale)).astype(np.int16)


def _entropy(sizes: Array, scale: float = 1.0) -> float:
    """The mean entropy of bits, from how many have each size of log-likelihood ratio."""
    nats = np.arange(len(sizes)) * (scale / NAT)
    entropies = np.log1p(np.exp(-nats)) + nats / (1 + np.exp(nats))
    return float(sizes @ entropies / sizes.sum() / np.log(2))
