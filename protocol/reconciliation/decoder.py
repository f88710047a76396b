"""Belief propagation on one plane, until it decodes or stalls."""

import numpy as np

from protocol.reconciliation.code import Code
from protocol.reconciliation.lanes import WIDTH
from protocol.reconciliation.sweep import STRONGEST, sweep
from protocol.types import Array, Bits

_MAX_SWEEPS = 150
_PATIENCE = 5  # sweeps over which progress is judged
_PROGRESS = 1.02


def decode(code: Code, syndrome: Bits, ratios: Array) -> "Bits | None":
    """Bits that have this syndrome and are likely under `ratios`, which are ln P(0)/P(1) in NATs."""
    checks = code.checks(len(syndrome))
    # A lift below the width of a vector is repeated until it fills one.
    span = max(code.lift, WIDTH)
    padded = np.full(code.columns * code.lift, STRONGEST, np.int16)
    padded[: code.length] = ratios
    grid = np.tile(padded.reshape(code.columns, code.lift), span // code.lift)
    beliefs = np.hstack((grid[:, -WIDTH:], grid, grid[:, :WIDTH], grid[:, :WIDTH]))
    origins = checks.columns * beliefs.shape[1] + WIDTH
    messages = np.zeros(len(origins) * span, np.int16)
    signs = np.tile(-syndrome.astype(np.int16), span // code.lift).ravel()
    agreement = np.empty_like(signs)

    history: list[int] = []
    while not _stalled(history):
        sweep(
            checks.starts, origins, checks.shifts, span, signs, beliefs.ravel(), messages, agreement
        )
        if agreement.min() >= 0:
            bits = (beliefs[:, WIDTH : WIDTH + code.lift] < 0).view(np.uint8).ravel()[: code.length]
            if np.array_equal(code.syndrome(bits, len(syndrome)), syndrome):
                return bits
        history.append(int(agreement.sum(dtype=np.int32)))
    return None


def _stalled(history: list[int]) -> bool:
    if len(history) <= _PATIENCE:
        return False
    return len(history) == _MAX_SWEEPS or history[-1] <= _PROGRESS * history[-1 - _PATIENCE]
